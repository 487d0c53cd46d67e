"""Source `type: goose`: the states of one GOOSE control block.

`source` takes the messages of one gocbRef, and `publishers` keeps to one device. `receiver` makes a
state of each change, timed by `timing`. `timeline` puts the states in order with heartbeats between
them, and `dataset` makes each a row of channels.
"""
