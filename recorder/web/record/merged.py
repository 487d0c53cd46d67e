"""Several records on one time axis, as one record whose times count from the first's trigger."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

from recorder.analysis.merge import common_zone, merge_records, start_in_zone
from recorder.analysis.plots.origin import counted_from, origin_of
from recorder.analysis.report import Summary
from recorder.comtrade import Record
from recorder.core.errors import UsageError
from recorder.web.record.distance import LETTERS
from recorder.web.record.viewer import RecordView

ALIGNMENTS = ("time", "fault")
#: Clocks that put one fault further apart than this do not agree.
_SAME_INCEPTION_NS = 10_000_000
#: Merging takes about 30 bytes for each analog value, and an eighth of that for each state.
_MOST_VALUES = 24_000_000


class MergedView(RecordView):
    """`align` is "time" or "fault". Without it, the clocks count unless they disagree."""

    def __init__(self, named: Sequence[tuple[str, RecordView]], align: str | None) -> None:
        self._names, self._views = [name for name, _ in named], [view for _, view in named]
        records = [view.record for view in self._views]
        zone = common_zone(records)
        by_clock = [start_in_zone(record, zone) for record in records]
        self._lags_ns = _lags(self._views, by_clock)
        self.align = align or ("fault" if self._clocks_disagree() else "time")
        if self.align == "fault" and not self._lags_ns:
            raise UsageError(
                "not every record shows a fault begin, so only their clocks can count."
            )
        lags = self._lags_ns if self.align == "fault" else [0] * len(records)
        starts = [start - lag for start, lag in zip(by_clock, lags, strict=True)]
        _check_size(records, starts)
        moved = [_moved(record, at, zone) for record, at in zip(records, starts, strict=True)]
        merged = merge_records(list(zip(self._names, moved, strict=True)))
        self._offsets = [(start - merged.config.start_ns) / 1e9 for start in starts]
        zero_ns = starts[0] + round(origin_of(records[0])[0] * 1e9)
        merged = replace(merged, config=replace(merged.config, trigger_ns=zero_ns))
        super().__init__(merged, self._joint_summary())

    @property
    def parts(self) -> Sequence[RecordView]:
        return self._views

    def description(self, origin: float | None = None) -> dict[str, Any]:
        origin = self.origin if origin is None else origin
        configs = [view.record.config for view in self._views]
        analog = list(accumulate((len(each.analog) for each in configs), initial=0))
        status = list(accumulate((len(each.status) for each in configs), initial=0))
        parts: list[dict[str, Any]] = [
            view.description(origin - self._offsets[n])
            | {"file": self._names[n], "offset": self._offsets[n]}
            | {"analog_before": analog[n], "status_before": status[n]}
            | {"lag": self._lags_ns[n] / 1e9 if self._lags_ns else None}
            for n, view in enumerate(self._views)
        ]
        faulted = [part for part in parts if part["summary"]["inception"] is not None] or parts
        suggested = {
            end: choose(part["suggested"][end] + part["offset"] for part in faulted)
            for end, choose in (("from", min), ("to", max))
        } | {
            kind: [n + part[f"{kind}_before"] for part in parts for n in part["suggested"][kind]]
            for kind in ("analog", "status")
        }
        whole = super().description(origin)
        own = (channel["own"] for part in parts for channel in part["status"])
        for channel, is_own in zip(whole["status"], own, strict=True):
            channel["own"] = is_own
        return whole | {"parts": parts, "suggested": suggested, "align": self.align}

    def _clocks_disagree(self) -> bool:
        """Tell whether several devices put a fault at different times. One device has one clock."""
        devices = {(view.record.config.station, view.record.config.device) for view in self._views}
        return len(devices) > 1 and any(abs(lag) > _SAME_INCEPTION_NS for lag in self._lags_ns)

    def _joint_summary(self) -> Summary:
        """Return the first fault that a record shows, with a note of what each record shows."""
        pairs = list(zip(self._views, self._offsets, strict=True))
        origin = self._offsets[0] + origin_of(self._views[0].record)[0]
        notes = [
            f"{letter} is {name}: "
            + counted_from(origin - offset, view.summary.headline(), view.summary).rstrip(".")
            for letter, name, (view, offset) in zip(LETTERS, self._names, pairs, strict=False)
        ]
        notes.append(f"aligned by {'the fault' if self.align == 'fault' else 'their clocks'}")
        for view, offset in pairs:
            if (first := view.summary).inception is not None:
                return Summary(
                    "fault",
                    first.fault,
                    inception=first.inception + offset,
                    duration=first.duration,
                    duration_at_least=first.duration_at_least,
                    frequency=first.frequency,
                    notes=tuple(notes),
                )
        return Summary("unclear", reason="none of the records shows one", notes=tuple(notes))


def _lags(views: Sequence[RecordView], starts_ns: Sequence[int]) -> list[int]:
    """Return how much later than the first each clock puts the fault; nothing if one lacks it."""
    inceptions = [
        start + round(view.summary.inception * 1e6) * 1000
        for view, start in zip(views, starts_ns, strict=True)
        if view.summary.inception
    ]
    return [each - inceptions[0] for each in inceptions] if len(inceptions) == len(views) else []


def _moved(record: Record, start_ns: int, zone: str | None) -> Record:
    """Return the record with another start. One that states no zone still states none."""
    config = record.config
    own_zone = zone if common_zone([record]) else config.time_code
    return replace(record, config=replace(config, start_ns=start_ns, time_code=own_zone))


def _check_size(records: Sequence[Record], starts_ns: Sequence[int]) -> None:
    lengths = [int(record.times_ns[-1]) for record in records]
    span_ns = max(map(sum, zip(starts_ns, lengths, strict=True))) - min(starts_ns)
    rates = [
        max(len(record) * 1e9 / max(length, 1), *(rate.hz for rate in record.config.rates))
        for record, length in zip(records, lengths, strict=True)
    ]
    width = sum(len(each.config.analog) + len(each.config.status) / 8 for each in records)
    if span_ns / 1e9 * max(rates) * width > _MOST_VALUES:
        raise UsageError(
            f"these records span {span_ns / 1e9:.6g} s, which is too much for one time axis at "
            f"{max(rates):.0f} Hz. Open fewer, or align them by the fault if a clock is wrong."
        )
