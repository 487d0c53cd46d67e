"""Wire formats: bytes in, decoded data out. Nothing here opens a socket or reads a clock.

`net` turns a capture or the kernel's ring into a batch of `Frames`. `sv`, `goose` and `c37118`
decode their protocol and put it in order. `scl` reads a substation's description, `iio` the scans
of a Linux converter, and `socket_filter` builds the kernel's filter for SV and GOOSE streams.
"""
