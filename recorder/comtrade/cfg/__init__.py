"""The CFG, which describes a record's channels and times.

`layout` finds which line is which, `read` turns the lines into a `Config`, and `write` does the
reverse. `stamps` has the dates, times and zone codes that both need.
"""
