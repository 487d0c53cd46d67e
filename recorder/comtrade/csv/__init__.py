"""Records from and to CSV files.

`table` finds the delimiter and the header, `cells` parses numbers and times, and `read` makes a
`Record` of them. `write` exports one.
"""
