"""Locates a fault together with the recorder at a line's far end, over the MQTT group.

`observe` reduces each new record to a few phasors for each line. For each of its faults, an end
asks the other what it saw at that time, until it has a match (`exchange`, with `messages`). It then
works out the place itself (`verdict`), so neither end leads. `done` lasts across a restart.
"""
