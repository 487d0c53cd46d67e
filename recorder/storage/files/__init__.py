"""One record on the disk, written so that a power cut loses only its last moments.

`cff_file` streams the `rows` to NAME.cff.part, with a `journal` beside it. At the end it seals the
file, which is to write the `header` in front, and then renames it. `recovery` finishes a file from
its journal after a power cut. `names` chooses the path, `folder` notices when the storage folder
is taken away, and `durable` flushes.
"""
