"""When a trigger picks up and drops out.

A `Trigger` is one entry of the configuration. `binding` matches it to the channels of a stream,
with `thresholds` and `phasor_names`, and `unbound` says why it matches none. `StreamTriggers` runs
one stream's measures into a `PickupDetector` for each trigger, which gives `Change`s. `angles`,
`combinations` and `periodic` are the triggers that look beyond one stream, and `blindness` finds
those that cannot see.
"""
