"""From the engine's rows to finished files, and the catalogue of those files.

`store` is what the daemon sees: a bounded queue that never waits for the disk. The threads in
`writer` turn its commands into the `files` of records. Another, in `catalogue`, indexes each
finished file, announces it, and deletes old ones. `export` cuts any span out of the archive.
"""
