"""How a record's CFG, INF, HDR and DAT are packed: as separate files, a CFF or a ZIP file.

`parts` finds the bytes of each section, with the help of `cff` and `zipped`. `output` puts
sections on disk, so that a failure leaves no half-written file.
"""
