"""Read and write PQDIF (IEEE 1159.3) files, as COMTRADE records.

The names in `__all__` are the public interface. The modules behind them are internal.
"""

from recorder.pqdif.reader import Contents, read
from recorder.pqdif.writer import write

__all__ = ["Contents", "read", "write"]
