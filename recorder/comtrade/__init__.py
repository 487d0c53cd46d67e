"""Read, write and validate COMTRADE (IEEE C37.111, IEC 60255-24) records.

The names in `__all__` are the public interface. The modules behind them are internal.
"""

from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.model import AnalogChannel, Config, DataType, Rate, StatusChannel
from recorder.comtrade.reader import read
from recorder.comtrade.record import Record

__all__ = [
    "AnalogChannel",
    "ComtradeError",
    "Config",
    "DataType",
    "Rate",
    "Record",
    "StatusChannel",
    "read",
]
