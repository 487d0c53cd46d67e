"""What runs without the daemon.

`discover` lists streams and drafts a configuration, and `extract` converts a capture to records.
Both run the recorder's own sources, which `scan` starts. `playout` sends a record as sampled
values, and `simulation` is the merging unit of the demo.
"""
