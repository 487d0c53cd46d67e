"""A CFG as an IEC 61850 SCL file: `write` makes it, with the data types in `templates`.

`document` has what it shares with the MMS server's SCL file.
"""
