"""The rows as text: a table to read, a JSON list, and the CSV that North American utilities use."""

import csv
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import TextIO

from recorder.comtrade.csv.formulas import text_cell
from recorder.soe.query import Message, matches

_CSV_HEADER = ("Date", "Time", "Local Time Code", "Substation", "Device", "State")
#: The words for 0 and 1.
_WORDS = {
    "status": ("Off", "On"),
    "trigger": ("Dropout", "Pickup"),
    "source": ("Lost", "Returned"),
    "clock": ("Lost", "Returned"),
}


class Wording:
    """`states` has the user's own words for the status channels that some globs match."""

    def __init__(self, states: Mapping[str, tuple[str, ...]]) -> None:
        @lru_cache(maxsize=2**14)
        def words(kind: str, source: str, channel: str) -> tuple[str, ...]:
            own = (pair for glob, pair in states.items() if matches(source, channel, [glob]))
            return next(own, _WORDS[kind]) if kind == "status" else _WORDS[kind]

        self._words = words

    def state(self, row: Message) -> str:
        word: str = self._words(row["kind"], row["source"], row["channel"])[row["state"]]
        return word


def _device(row: Message) -> str:
    return f"{row['source']}.{row['channel']}" + (f" ({row['input']})" if row["input"] else "")


def _remarks(row: Message) -> str:
    if row["count"] > 1:
        return f"{row['note']}: {row['count']} changes since {row['since']}"
    return f"{row['note']}, since {row['since']}" if row["since"] else row["note"] or ""


def table_lines(rows: Iterable[Message], wording: Wording) -> Iterator[str]:
    yield f"{'Time':32}  tmq  {'Channel':40}  {'State':8}  Note"
    for row in rows:
        line = f"{row['time']}  {row['tmq_code']:3}  {_device(row):40}  {wording.state(row):8}"
        yield f"{line}  {_remarks(row)}".rstrip()


def json_lines(rows: Iterable[Message]) -> Iterator[str]:
    """Yield a JSON list with a row on each line."""
    before = "["
    for row in rows:
        yield f"{before}\n  {json.dumps(row)}"
        before = ","
    yield "[]\n" if before == "[" else "\n]\n"


def write_csv(out: TextIO, rows: Iterable[Message], station: str, wording: Wording) -> None:
    """What qualifies a row follows its state in brackets, since the columns are fixed."""
    writer, cell = csv.writer(out), lru_cache(maxsize=2**14)(text_cell)
    writer.writerow(_CSV_HEADER)
    for row in rows:
        time, state = row["time"], wording.state(row)
        if row["since"] or row["test"]:
            state += f" ({_remarks(row)})"
        hours = (int(time[27:29]) + int(time[30:32]) / 60) * (-1 if time[26] == "-" else 1)
        date = f"{time[5:7]}/{time[8:10]}/{time[2:4]}"
        writer.writerow(
            (date, time[11:26], f"{hours:g}", *map(cell, (station, _device(row), state)))
        )
