"""From blocks of samples to triggers, events and the rows of files. It does no input or output.

Binding happens once, when a stream is first heard or the settings change. `Setup` then matches the
triggers to the stream's channels and gives it a `StreamTriggers`.

Running happens for each block, and meets only what was bound:

    Engine.feed -> LiveStream.feed -> StreamBuffer.add       keep the block
                                   -> StreamTriggers.scan    measures, then pickup detectors
                -> ChangeQueue.add                           wait for the other streams

    Engine.tick -> Watermarks           how far every stream has got
                -> ChangeQueue.release  changes in order of time, to OpenEvents
                -> EventWindow.advance  rows out of the buffers, as commands for the writer

Nothing is decided about an instant until every stream has passed it, or has been waited for long
enough. So the result does not depend on how the input was cut, or on which stream came first.

`measures/` has what a trigger watches, `triggers/` when it picks up, `events/` what is recorded,
and `transforms/` streams that are computed from others. `combinations` runs `all` and `any`,
`unbound` reports triggers that name nothing, and `archive` cuts the continuous archive.
"""
