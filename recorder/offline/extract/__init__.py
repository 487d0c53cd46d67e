"""All the streams of a capture as whole records, with no configuration.

`streams` reads the capture, and does so twice: once for `survey` to settle the length and the
streams of each file, and once for `write` to fill them. `goose` keeps the states that go beside
the waveforms, and `omissions` says what is left out.
"""

from recorder.offline.extract.write import capture_stem, extract

__all__ = ["capture_stem", "extract"]
