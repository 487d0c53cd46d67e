"""Copies of the stored files.

`uploader` takes the files that the catalogue lists as not yet uploaded, and gives each to a target:
`folder`, `sftp` or `s3`.
"""
