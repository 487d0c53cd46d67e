"""What is on screen as a file: a table, or the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.plots.origin import origin_of
from recorder.analysis.plots.page import lay_out
from recorder.comtrade.csv.formulas import text_cell
from recorder.comtrade.csv.write import header_line
from recorder.outputs.child.link import RequestError
from recorder.web.record.distance import with_distances
from recorder.web.record.viewer import RecordView

_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class OnScreen:
    """An interval, each plot's channels, status channels and a typed line. None is the default."""

    start: float | None
    stop: float | None
    plots: Sequence[Sequence[int]] | None
    status: Sequence[int] | None
    line: Line | None


def write_table(view: RecordView, shown: OnScreen, target: Path) -> None:
    """Write primary values in the plots' units, with the plots' times. The default is all."""
    record, config = view.record, view.record.config
    origin, name = origin_of(record)
    times = record.times_ns / 1e9
    low = int(np.searchsorted(times, shown.start or 0.0))
    high = int(np.searchsorted(times, np.inf if shown.stop is None else shown.stop, "right"))
    plots = [range(len(config.analog))] if shown.plots is None else shown.plots
    analog = list(dict.fromkeys(n for plot in plots for n in plot))
    status = list(range(len(config.status)) if shown.status is None else shown.status)
    titles = [f"{config.analog[n].name} primary ({view.panels.unit(n) or 'NONE'})" for n in analog]
    titles += [config.status[n].name for n in status]
    line = "%.9f" + ",%.10g" * len(analog) + ",%d" * len(status) + "\r\n"
    with target.open("wb") as file:
        file.write(header_line(map(text_cell, (f"time from {name} (s)", *titles))))
        for first in range(low, high, _ROWS_AT_ONCE):
            rows = slice(first, min(first + _ROWS_AT_ONCE, high))
            seconds = (record.times_ns[rows] - round(origin * 1e9)) / 1e9
            values = view.primary(rows, analog).values()
            block = np.column_stack([seconds, *values, record.status[rows][:, status]])
            text = line * len(block) % tuple(block.ravel().tolist())
            file.write(text.replace("nan", "").encode())


def write_report(view: RecordView, shown: OnScreen, target: Path) -> None:
    """Write the page of `recorder plot`, with the viewer's times. The default is its choice."""
    if find_spec("matplotlib") is None:
        remedy = 'pip install "comtrade-recorder[plot]"'
        raise RequestError(501, f"Reports need matplotlib. Install it with: {remedy}")
    from recorder.analysis.plots.figure import render

    page = lay_out(
        view.record,
        view.summary,
        plots=shown.plots,
        status=shown.status,
        start=shown.start,
        stop=shown.stop,
    )
    page = replace(page, origin=origin_of(view.record))
    target.write_bytes(
        render(view.record, with_distances(view, shown.line), page, target.suffix[1:])[0]
    )
