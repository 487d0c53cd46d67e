"""`recorder test-triggers`: plays a fault through a site's triggers, and stores and sends nothing.

An `Input` is the site's settings with other sources. For a capture they are the network sources
themselves. Otherwise `feeding` puts the signals of a record or of the `model` on each source's own
channels, and plays them as `replay` sources. `playing` runs an input through the daemon's pipeline,
`margins` finds how far each measure went, and `verdicts` says what that shows.
"""
