"""Read, write and validate COMTRADE (IEEE C37.111, IEC 60255-24) records.

The names in `__all__` are the public interface. The modules behind them are internal.

`reader` takes a record's sections from `container`, parses them with `cfg` and `dat`, and returns
a `Record`; `writer` goes the other way. `conformity` checks files against the standard,
`transform` changes whole records, and `csv`, `frames` and `scl` convert to other formats.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.model import AnalogChannel, Config, DataType, Rate, StatusChannel

# Loaded on first use: the daemon needs only the model, and has to start quickly.
_HOMES = {
    "Finding": "conformity.rules",
    "Record": "record",
    "read": "reader",
    "validate": "conformity.validator",
    "write": "writer",
}

if TYPE_CHECKING:
    from recorder.comtrade.conformity.rules import Finding
    from recorder.comtrade.conformity.validator import validate
    from recorder.comtrade.reader import read
    from recorder.comtrade.record import Record
    from recorder.comtrade.writer import write
else:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return sorted({*globals(), *_HOMES})


__all__ = [
    "AnalogChannel",
    "ComtradeError",
    "Config",
    "DataType",
    "Finding",
    "Rate",
    "Record",
    "StatusChannel",
    "read",
    "validate",
    "write",
]
