"""`recorder test-triggers`: plays a fault through a site's triggers, and stores and sends nothing.

`inputs` makes the site's settings with other sources. For a capture they are the network sources
themselves. Otherwise `matching` chooses the signals of a record or of the `model`, and `feed` puts
them on each source's own channels. `playing` runs an input through the daemon's pipeline, `margins`
finds how far each measure went, and `verdicts` says what that shows.
"""
