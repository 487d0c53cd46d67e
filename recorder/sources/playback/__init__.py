"""Sources that play stored records.

`player` turns a record into blocks at a chosen speed. `replay` plays one file with it, and `folder`
each complete record that `drop_folder` finds.
"""
