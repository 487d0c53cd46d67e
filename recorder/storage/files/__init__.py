"""One record on the disk, written so that a power cut loses only its last moments.

`cff_file` streams the `rows` to NAME.cff.part (`part`), with a `journal` beside it. At the end it
seals the file, which is to write the `header` in front, and then renames it. The rows of slow
archive files go to a shared `log` first. `recovery` finishes a file from its journal and the log
after a power cut. `names` chooses the path, and `folder` notices when the storage folder is taken
away.
"""
