"""What the viewer asks of one record. Times are seconds from its first sample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recorder.analysis.plots import decimate
from recorder.analysis.plots.decimate import Floats
from recorder.analysis.plots.page import as_shown, lay_out, trigger_s
from recorder.analysis.report import Summary
from recorder.comtrade import Rate, Record
from recorder.comtrade.cfg.stamps import iso
from recorder.core.quality import describe
from recorder.dsp.rms import window_rms
from recorder.web.exchange import finite, listed
from recorder.web.panels import arrange

#: Up to so many samples to a pixel are sent as they are: their extremes would take as much room.
_SAMPLES_A_PIXEL = 2
_LONGEST_TEXT = 20_000
_LEAST_PER_CYCLE = 4


class RecordView:
    def __init__(self, record: Record, summary: Summary) -> None:
        record = as_shown(record, summary)
        self.record, self._summary = record, summary
        self._times = record.times_ns / 1e9
        self._panels = arrange(record.config.analog)
        self.duration = float(self._times[-1])

    def description(self) -> dict[str, Any]:
        record, config, summary = self.record, self.record.config, self._summary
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
            "panels": self._panels.as_json(),
            "status": [
                {"number": n + 1, "name": channel.name, "changes": bool(changes[n])}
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
                    "values": [value * self._panels.factors[each.column] for value in each.values],
                }
                for each in page.curves
            ],
            "summary": summary.as_json(),
            "headline": summary.headline(),
            "text": summary.text(),
            "hdr": record.hdr[:_LONGEST_TEXT],
            "warnings": record.warnings,
        }

    def traces(
        self, start: float, stop: float, pixels: int, analog: Sequence[int], status: Sequence[int]
    ) -> dict[str, Any]:
        """Return the samples of an interval and one to either side, or their extremes per pixel."""
        low, high = np.searchsorted(self._times, (start, stop))
        rows = slice(max(int(low) - 1, 0), int(high) + 1)
        times, part = self._times[rows], self._part(rows)
        return reduced(times, {n: self._values(part, n) for n in analog}, pixels) | {
            "status": [
                {"number": n + 1, "on": decimate.spans(times, part.status[:, n], pixels).tolist()}
                for n in status
            ]
        }

    def values(self, at: float, analog: Sequence[int], status: Sequence[int]) -> dict[str, Any]:
        """Return the sample nearest to a time, and the RMS values of the cycle up to it."""
        times = self._times
        after = min(int(np.searchsorted(times, at)), len(times) - 1)
        row = after - bool(after and at - times[after - 1] < times[after] - at)
        before, following = times[max(row - 1, 0)], times[min(row + 1, len(times) - 1)]
        hz = self._summary.frequency or self.record.config.frequency_hz
        began = times[row] - 1 / hz if hz > 0 else times[row]
        first = max(int(np.searchsorted(times, began, "right")) - 1, 0)
        cycle = times[first : row + 1]
        whole = cycle[0] <= began and len(cycle) > _LEAST_PER_CYCLE
        # A cycle is seldom a whole number of samples, so each counts for its time in the cycle.
        weights = np.diff(np.maximum(cycle, began))
        whole = whole and weights.max() * hz <= 1.01 / _LEAST_PER_CYCLE
        part, found = self._part(slice(min(first, row), row + 1)), []
        for n in analog:
            values, rms = self._values(part, n), None
            if whole and self._panels.roles[n].part is None:
                rms = float(window_rms(values[1:], weights))
            found.append({"number": n + 1, "value": finite(values[-1]), "rms": finite(rms)})
        config = self.record.config
        return {
            "sample": row + 1,
            "at": times[row],
            "before": before,
            "after": following,
            "time": iso(config.start_ns + int(self.record.times_ns[row]), config.time_code),
            "analog": found,
            "status": [{"number": n + 1, "on": bool(part.status[-1, n])} for n in status],
        }

    def _part(self, rows: slice) -> Record:
        record, times_ns = self.record, self.record.times_ns[rows]
        config = replace(record.config, rates=(Rate(0, len(times_ns)),))
        return Record(config, record.raw[rows], record.missing[rows], record.status[rows], times_ns)

    def _values(self, part: Record, column: int) -> Floats:
        with np.errstate(over="ignore"):
            values = part.primary(column) * self._panels.factors[column]
        values[~(np.abs(values) < 1e100)] = np.nan
        return values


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
