"""The threads that write records: one for events and one for the archive, which so holds up none.

Each file passes through these states.

    state     entered when                         the file on the disk
    open      a `Begin` command is applied         NAME.cff.part, which grows, and its journal
    ended     an archive file's `End` is taken     the same, while its digest is made in steps
    sealed    its head is written                  complete, and waiting for a flush
    finished  it is flushed and renamed            NAME.cff, which the catalogue is told of

`thread` takes the commands, and tries again while the disk fails. `open_files` moves files through
the states, with what is special to `events` and to the `archive`. `context` is what the two threads
share, `flush` says when files are flushed, and `trouble` words the alarms.

For events, `fault_numbers` gives the number, and `analyser` makes the summary from an `excerpt`.
For the archive, `reserve` sets space aside, and `checkpoint` moves rows from the log to the files.
"""
