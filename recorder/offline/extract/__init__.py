"""All the streams of a capture as whole records, with no configuration.

`streams` reads the capture, and does so twice: once for `survey` to settle the length and the
streams of each file, and once for `write` to fill them.
"""

from recorder.offline.extract.write import extract

__all__ = ["extract"]
