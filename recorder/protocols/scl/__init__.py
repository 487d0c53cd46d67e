"""The streams that an SCL file describes (IEC 61850-6, editions 1, 2 and 2.1).

`document` reads the XML within limits. `substation.parse` walks its IEDs and control blocks,
resolves their datasets with `datasets` and `templates`, and returns the classes of `model`.
"""
