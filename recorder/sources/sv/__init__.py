"""Source `type: sv`: IEC 61850-9-2 sampled values.

`source` takes one svID from its ports, and raises the alarms. For each publisher a `receiver` holds
the samples until their rate is known, then passes them through the timeline of `protocols.sv`.
`dataset` makes blocks of the result, with the channels that `settings` describe.
"""
