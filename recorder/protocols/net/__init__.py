"""Captures, and the layers under the power-system protocols.

`pcap` (a file) and `tpacket` (the kernel's ring) each give a batch of `ethernet.Frames`: one buffer
and arrays of offsets into it, handled with the array operations of `packed`. Frames that came in
`tunnels` are taken out of them. `ip` and `tcp` recover the byte streams of PMUs from such a batch,
and `ber` reads the encoding of SV and GOOSE.
"""
