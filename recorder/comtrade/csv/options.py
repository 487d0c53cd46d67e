"""What the user says about a table that could be read in two ways."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    """None leaves a thing to the table. `time_column` is a title, or a number counted from 1."""

    time_column: str | None = None
    time_unit: str | None = None
    interval_s: float | None = None
    decimal: str | None = None
    day_first: bool | None = None


NO_OPTIONS = TableOptions()
