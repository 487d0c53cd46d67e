"""Frames from a process bus, live or from a capture.

Each poll of a `network.Network` reads a batch from every interface (`packet_ring`) or from a
capture (`capture_set`, `capture_file`, `compressed`), and loads it into that interface's
`port.BusPort`. The port decodes the batch once, and each source takes its own stream from there.
"""
