"""What is recorded when triggers fire.

`ChangeQueue` puts the triggers' changes in order of time and gives them to `OpenEvents`. That turns
chatter away (`chatter`), and lets each firing join an open `EventWindow` or open a new one. An
event has a `RecordSegment` for each of its files, which reads rows out of the streams' buffers.
`states` lays GOOSE on a file's time axis, and `at_start` deals with a condition that was already
true when its stream began.
"""
