"""What the viewer asks of one record. Times are seconds from its first sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.plots import decimate
from recorder.analysis.plots.colours import colours
from recorder.analysis.plots.decimate import Floats
from recorder.analysis.plots.origin import counted_from, fault_spans, origin_of, trigger_s
from recorder.analysis.plots.page import as_shown, lay_out
from recorder.analysis.protection.signals import OWN_TRIGGERS
from recorder.analysis.report import Summary
from recorder.analysis.stored_lines import stored_lines
from recorder.analysis.two_ends.records import Channels
from recorder.comtrade import Rate, Record
from recorder.comtrade.cfg.stamps import iso
from recorder.core.quality import describe
from recorder.dsp.harmonics import window_harmonics
from recorder.dsp.rms import window_rms
from recorder.web.exchange import finite, listed
from recorder.web.panels import arrange
from recorder.web.record.circuit import CircuitView

#: Up to so many samples to a pixel are sent as they are: their extremes would take as much room.
_SAMPLES_A_PIXEL = 2
_LONGEST_TEXT = 20_000
_LEAST_PER_CYCLE = 4
_SPARE_COLOURS = colours([None] * 8)


class RecordView:
    """`lines` replace those stored in the record. `named` are the phases that the user named."""

    def __init__(
        self,
        record: Record,
        summary: Summary,
        lines: Sequence[Line] = (),
        named: Channels = (None, None),
    ) -> None:
        record = as_shown(record, summary)
        self.record, self.summary, self.named = record, summary, named
        self.lines = lines or stored_lines(record)
        self.panels = arrange(record.config.analog)
        self._times = record.times_ns / 1e9
        self.duration = float(self._times[-1])
        self.origin = origin_of(record)[0]

    @property
    def parts(self) -> Sequence["RecordView"]:
        """The records that this one is made of."""
        return [self]

    @cached_property
    def circuit(self) -> CircuitView:
        return CircuitView(self.record, self.summary, self.lines)

    def description(self, origin: float | None = None) -> dict[str, Any]:
        """Describe the record. The texts in `shown` count from `origin`, by default its trigger."""
        record, config, summary = self.record, self.record.config, self.summary
        origin = self.origin if origin is None else origin
        page = lay_out(record, summary)
        changes = (record.status != record.status[0]).any(axis=0)
        return {
            "station": config.station,
            "device": config.device,
            "start": iso(config.start_ns, config.time_code),
            "trigger": iso(config.trigger_ns, config.time_code),
            "trigger_at": trigger_s(record),
            "duration": self.duration,
            "samples": len(record),
            "rates": [rate.hz for rate in config.rates if rate.hz],
            "frequency": config.frequency_hz,
            "time_quality": None if config.tmq_code is None else describe(config.tmq_code),
            "panels": self.panels.as_json(),
            "status": [
                {
                    "number": n + 1,
                    "name": channel.name,
                    "changes": bool(changes[n]),
                    "own": channel.circuit == OWN_TRIGGERS,
                }
                for n, channel in enumerate(config.status)
            ],
            "suggested": {
                "from": page.start,
                "to": page.stop,
                "analog": [trace.column + 1 for panel in page.panels for trace in panel.traces],
                "status": [n + 1 for n in page.status],
            },
            "curves": [
                {
                    "number": each.column + 1,
                    "label": each.label,
                    "times": each.times,
                    "values": [value * self.panels.factors[each.column] for value in each.values],
                }
                for each in page.curves
            ],
            "summary": summary.as_json(),
            "headline": summary.headline(),
            "text": summary.text(),
            "shown": {
                "headline": counted_from(origin, summary.headline(), summary),
                "reason": counted_from(origin, summary.reason or "", summary),
                "text": counted_from(origin, summary.text(0), summary),
                "notes": [counted_from(origin, note, summary) for note in summary.notes],
            },
            "faults": fault_spans(summary, self.duration),
            "sets": self.circuit.description(),
            "spare_colours": _SPARE_COLOURS,
            "hdr": record.hdr[:_LONGEST_TEXT],
            "warnings": record.warnings,
        }

    def traces(
        self, start: float, stop: float, pixels: int, analog: Sequence[int], status: Sequence[int]
    ) -> dict[str, Any]:
        """Return the samples of an interval and one to either side, or their extremes per pixel."""
        low, high = np.searchsorted(self._times, (start, stop))
        rows = slice(max(int(low) - 1, 0), int(high) + 1)
        times, states = self._times[rows], self.record.status[rows]
        return reduced(times, self.primary(rows, analog), pixels) | {
            "status": [
                {"number": n + 1, "on": decimate.spans(times, states[:, n], pixels).tolist()}
                for n in status
            ]
        }

    def values(self, at: float, analog: Sequence[int], status: Sequence[int]) -> dict[str, Any]:
        """Return the sample nearest to a time, and the RMS values of the cycle up to it."""
        times, row = self._times, self._nearest(at)
        rows, weights = self._cycle(row)
        found = []
        for n, values in self.primary(rows, analog).items():
            rms = None
            if weights is not None and self.panels.roles[n].part is None:
                rms = float(window_rms(values[1:], weights))
            found.append({"number": n + 1, "value": finite(values[-1]), "rms": finite(rms)})
        config = self.record.config
        return {
            "sample": row + 1,
            "at": times[row],
            "before": times[max(row - 1, 0)],
            "after": times[min(row + 1, len(times) - 1)],
            "time": iso(config.start_ns + int(self.record.times_ns[row]), config.time_code),
            "analog": found,
            "status": [{"number": n + 1, "on": bool(self.record.status[row, n])} for n in status],
        }

    def harmonics(self, at: float, column: int) -> dict[str, Any]:
        """Return a channel's mean and its harmonics in the cycle up to a time, if that is whole."""
        rows, weights = self._cycle(self._nearest(at))
        values = self.primary(rows, [column])[column][1:]
        if weights is None or self.panels.roles[column].part or np.isnan(values).any():
            return {"mean": None, "orders": [], "thd": None}
        mean, *orders = window_harmonics(values, self._times[rows][1:], self.circuit.hz, weights)
        thd = 100 * np.linalg.norm(orders[1:]) / orders[0] if orders[1:] and orders[0] else None
        return {"mean": finite(mean), "orders": listed(orders), "thd": finite(thd)}

    def primary(self, rows: slice, columns: Sequence[int]) -> dict[int, Floats]:
        """Return channels' values in the units of their panels."""
        record, times_ns = self.record, self.record.times_ns[rows]
        config = replace(record.config, rates=(Rate(0, len(times_ns)),))
        part = Record(config, record.raw[rows], record.missing[rows], record.status[rows], times_ns)
        with np.errstate(over="ignore"):
            values = {n: part.primary(n) * self.panels.factors[n] for n in columns}
        return {n: np.where(np.abs(each) < 1e100, each, np.nan) for n, each in values.items()}

    def _nearest(self, at: float) -> int:
        times = self._times
        after = min(int(np.searchsorted(times, at)), len(times) - 1)
        return after - bool(after and at - times[after - 1] < times[after] - at)

    def _cycle(self, row: int) -> tuple[slice, Floats | None]:
        """Return the rows of the cycle up to one, and weights for all but the first if it is whole.

        A cycle is seldom a whole number of samples, so each counts for its time in the cycle.
        """
        times, hz = self._times, self.circuit.hz
        began = times[row] - 1 / hz if hz > 0 else times[row]
        rows = slice(min(max(int(np.searchsorted(times, began, "right")) - 1, 0), row), row + 1)
        cycle = times[rows]
        weights = np.diff(np.maximum(cycle, began))
        whole = cycle[0] <= began and len(cycle) > _LEAST_PER_CYCLE
        return rows, weights if whole and weights.max() * hz <= 1.01 / _LEAST_PER_CYCLE else None


def reduced(times: Floats, channels: dict[int, Floats], pixels: int) -> dict[str, Any]:
    """Return traces as JSON. `gaps` are the points that are not to be joined to the next."""
    exact = len(times) <= _SAMPLES_A_PIXEL * pixels
    analog = []
    for n, values in channels.items():
        if exact:
            points, gaps = {"values": listed(values)}, decimate.jumps(times)
        else:
            each = decimate.columns(times, values, pixels)
            points = {"min": listed(each.low), "max": listed(each.high)}
            gaps = np.flatnonzero(each.broken)
        analog.append({"number": n + 1, **points, "gaps": gaps.tolist()})
    if not exact:
        times = decimate.columns(times, times, pixels).times
    return {"exact": exact, "times": times.round(9).tolist(), "analog": analog}
