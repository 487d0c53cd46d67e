"""All the streams of a capture as whole records, with no configuration."""

from recorder.offline.extract.write import extract

__all__ = ["extract"]
