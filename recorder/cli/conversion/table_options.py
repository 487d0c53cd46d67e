"""The options that settle how a table is read."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from recorder.cli.terminal import option
from recorder.core.errors import UsageError

if TYPE_CHECKING:
    from recorder.comtrade.csv.options import TableOptions


TimeColumn = Annotated[
    str | None, option("--time-column COLUMN", "A table's times: a title, or a number from 1.")
]
TimeUnit = Annotated[
    str | None, option("--time-unit UNIT", "The unit of a table's times: s, ms, us or ns.")
]
Interval = Annotated[
    str | None, option("--interval TIME", "The time between a table's rows: 100us, or 4800Hz.")
]
Decimal = Annotated[str | None, option("--decimal MARK", "A table's mark: point or comma.")]
DateOrder = Annotated[str | None, option("--date-order ORDER", "A table's dates: dmy or mdy.")]

_NAMES = "--time-column, --time-unit, --interval, --decimal and --date-order"
_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
_DAY_FIRST = {None: None, "dmy": True, "mdy": False}


def parse(
    source: Path,
    time_column: str | None,
    time_unit: str | None,
    interval: str | None,
    decimal: str | None,
    date_order: str | None,
) -> "TableOptions":
    from recorder.comtrade import ComtradeError
    from recorder.comtrade.csv.cells import NANOSECONDS
    from recorder.comtrade.csv.options import TableOptions
    from recorder.comtrade.csv.recognise import table_files
    from recorder.comtrade.csv.settings import interval_of

    if any((time_column, time_unit, interval, decimal, date_order)) and source.is_file():
        with suppress(OSError, ComtradeError):  # reported when the file is read
            if not table_files(source):
                raise UsageError(f"{_NAMES} are for a table, and {source} is not one")
    if time_unit is not None and time_unit.lower() not in NANOSECONDS:
        raise UsageError(f'--time-unit: "{time_unit}" is not s, ms, us, ns, ps, min or h')
    if decimal not in _MARKS:
        raise UsageError(f'--decimal: "{decimal}" is not point or comma')
    if date_order not in _DAY_FIRST:
        raise UsageError(f'--date-order: "{date_order}" is not dmy or mdy')
    interval_s = None if interval is None else interval_of(interval)
    if interval is not None and interval_s is None:
        raise UsageError(
            f'--interval: "{interval}" is not a time or a rate above 0, like 100us or 4800Hz'
        )
    if interval and time_unit:
        raise UsageError("--interval takes the place of the table's times. Leave out --time-unit")
    return TableOptions(time_column, time_unit, interval_s, _MARKS[decimal], _DAY_FIRST[date_order])
