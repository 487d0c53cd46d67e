"""A CFG as an IEC 61850 SCL file: `write` makes it, with the data types in `templates`."""
