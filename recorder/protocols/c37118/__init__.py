"""IEEE C37.118 synchrophasor streams, in the editions of 2005 and 2011.

`frames` cuts a byte stream into frames. `configuration` parses CFG-2 and CFG-3, and `channels` lays
their channels out as a record does. For data frames, `stamps` reads the time and its quality,
`timeline` gives each frame one of the `slots`, `steps` tells a step of the clock from lost frames
(by `latency`), and `data` decodes the values.
"""
