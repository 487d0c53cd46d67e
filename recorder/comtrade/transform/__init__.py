"""Changes to a whole record, as `recorder convert` makes them.

`conversion` loads a record, applies `resample`, `prefault` and `recode` as asked, and stores it.
`repack` changes only the container, and keeps every byte.
"""
