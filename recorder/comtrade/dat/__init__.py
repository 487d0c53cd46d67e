"""The DAT, which holds the samples.

`ascii_read` and `binary_read` each give a `Table` of raw counts, and `timebase` gives each row its
time. `binary` defines the binary rows and the missing-value markers; `ascii_write` writes text.
"""
