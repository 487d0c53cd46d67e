"""Records from tables of text, as oscilloscopes, simulators and spreadsheets save them, and to CSV.

`recognise` tells a table from a record. `table` finds the rows of numbers and their header, and
`settings` reads what stands above or beside them; `atp` and `pscad` do the same for the two formats
that keep their names elsewhere. `columns` decides what each column is, `cells` parses numbers,
`times` gives each row its time, and `read` makes a `Record` of it all. `write` exports one.
"""
