"""The sizes past which a PQDIF file is refused. A meter's file for a day is about 1 MB."""

from recorder.comtrade.errors import ComtradeError

#: The body of one record, and of all records, after inflating.
MAX_RECORD_BYTES = 256 << 20
MAX_FILE_BYTES = 1 << 30

MAX_RECORDS = 200_000
#: The standard's own collections nest 4 deep.
MAX_DEPTH = 32
MAX_RECORD_ELEMENTS = 2_000_000
MAX_FILE_ELEMENTS = 20_000_000

#: Series that are shared, or given as increments, stand for more values than they store.
MAX_OBSERVATION_VALUES = 1 << 27
MAX_FILE_VALUES = 1 << 29
MAX_INCREMENTS = 50_000_000
MAX_RUNS = 10_000

#: Names and notes are cut to this length.
MAX_NAME = 1024


class Budget:
    """Counts what a file uses of one limit, and raises ComtradeError once that is passed."""

    def __init__(self, limit: int, what: str) -> None:
        self._left, self._limit, self._what = limit, limit, what

    def spend(self, amount: int) -> None:
        self._left -= amount
        if self._left < 0:
            raise ComtradeError(
                f"too large: the limit is {self._limit:,} {self._what}. Export a shorter period"
            )
