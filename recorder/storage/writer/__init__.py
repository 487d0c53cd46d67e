"""The thread that writes records. Each file passes through these states.

    state     entered when                         the file on the disk
    open      a `Begin` command is applied         NAME.cff.part, which grows, and its journal
    ended     an archive file's `End` is taken     the same, while its digest is made in steps
    sealed    its head is written                  complete, and waiting for a flush
    finished  it is flushed and renamed            NAME.cff, which the catalogue is told of

`thread` moves files through them, and tries again while the disk fails. `flush` decides when they
are flushed, `reserve` sets space aside for the archive, and `fault_numbers` numbers the events.
`analyser` makes an event's summary, from an `excerpt`, just before the file is sealed.
"""
