"""When a trigger picks up and drops out.

A `Trigger` is one entry of the configuration. `binding` matches it to the channels of a stream,
with `thresholds` and `phasor_names`. `StreamTriggers` runs one stream's measures into a
`PickupDetector` for each trigger, which gives `Change`s. A `Screen` skips the blocks in which no
trigger can change, and `blindness` finds the triggers that cannot see. `angles` and `periodic` are
triggers that look beyond one stream.
"""
