"""`recorder discover`: finds streams, and writes a configuration for them.

`live` listens to a network or a capture, with `pmus` and `levels`; `scl_file` reads an SCL file.
Both give `Findings`. From those `triggers` proposes thresholds, `configuration` writes the YAML,
and `report` the table or JSON.
"""
