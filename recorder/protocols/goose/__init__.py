"""IEC 61850-8-1 GOOSE.

`message` parses a frame. `sequence` tells a new state from a repeat, a copy or a restart, by stNum
and sqNum. `points` names the values of a dataset, and pairs each with its quality.
"""
