"""The sequence of events: one log of every change of state, whether or not a record is made.

    blocks -> status --+
    triggers ----------+-> collector -> chatter -> writer -> files -> query -> table
    silence, clock ----+

`collector` runs on the event loop, and opens no file. `status` finds the changes in a stream's
blocks, and `chatter` summarises a channel that changes too often. `writer` has a thread, which
appends the rows to `files`, applies `retention`, and keeps the last `states` across a restart.
`query` reads the files, with or without the daemon, and `table` prints them.
"""
