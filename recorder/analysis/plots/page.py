"""What goes on the one page of a plot: which channels, in which panels, over which time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recorder.analysis.circuits import positions
from recorder.analysis.plots.origin import trigger_s
from recorder.analysis.protection.signals import OWN_TRIGGERS
from recorder.analysis.report import Summary
from recorder.analysis.swings.frequency import in_hertz
from recorder.analysis.swings.signals import shown_column, with_signal, without_invalid
from recorder.comtrade.phases import PHASES, Role, groups, roles
from recorder.comtrade.record import Record
from recorder.core.errors import UsageError

_MOST_PANELS, _MOST_TRACES, _MOST_STATUS = 6, 6, 20
_TITLES = {"I": "Current", "V": "Voltage", "hz": "Frequency", "hz/s": "ROCOF", "deg": "Angle"}
_TITLES |= dict.fromkeys(("w", "kw", "mw"), "Power")
_CYCLES_BEFORE, _CYCLES_AFTER, _MOST_CYCLES = 4, 7, 60
# Status changes this soon after a fault are shown with it.
_AFTERMATH_S = 0.25
_TRIGGER_REACH_S = 0.5


@dataclass(frozen=True)
class Trace:
    """`factor` takes the channel's primary values to the panel's unit."""

    column: int
    phase: str | None
    factor: float


@dataclass(frozen=True)
class Panel:
    title: str
    unit: str
    traces: tuple[Trace, ...]


@dataclass(frozen=True)
class Curve:
    """What analysis found, to be drawn over a channel in its own unit: a line, or one point."""

    column: int
    label: str
    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Page:
    """`start` and `stop` are seconds from the first sample. `rows` reach one sample beyond them."""

    panels: tuple[Panel, ...]
    status: tuple[int, ...]
    start: float
    stop: float
    rows: slice
    #: The number of cycles, where there are too many to tell apart; else 0.
    crowded: int
    curves: tuple[Curve, ...] = ()
    #: The time that is shown as 0, and its name.
    origin: tuple[float, str] = (0.0, "first sample")


def as_shown(record: Record, summary: Summary) -> Record:
    """Return the record without invalid PMU values, and with the swing's signal if it lacks it."""
    record, swing = without_invalid(record), summary.oscillation
    return with_signal(record, swing.channel, swing.unit) if swing else record


def lay_out(
    record: Record,
    summary: Summary,
    *,
    channels: Sequence[str | int] | None = None,
    first: Sequence[str | int] = (),
    plots: Sequence[Sequence[int]] | None = None,
    status: Sequence[int] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Page:
    """Choose a page of a record `as_shown`.

    `channels` are all that it shows; `first` are sets of phases to lead it. `plots` are the
    channels of each panel and `status` the status channels, of which it shows as many as fit.
    """
    times, analog = record.times_ns / 1e9, record.config.analog
    if start is None and stop is None:
        start, stop = _around_the_fault(summary, float(times[-1]), trigger_s(record))
    else:
        start, stop = start or 0.0, min(np.inf if stop is None else stop, float(times[-1]))
        if start >= stop and (start or times[-1]):
            raise UsageError(
                f"there is nothing to draw from {start:g} s to {stop:g} s. "
                f"Give --from and --to in order, within the record's {times[-1]:g} s."
            )
    low, high = np.searchsorted(times, (start, stop))
    rows = slice(max(int(low) - 1, 0), int(high) + 1)
    known, curves = roles(analog), _curves(record, summary)
    if plots is not None:
        panels = _varied([panel for each in plots for panel in _by_unit(record, known, each)])
    elif channels is not None:
        panels = _by_unit(record, known, positions(analog, channels, "--channels"))
        if len(panels) > _MOST_PANELS:
            raise UsageError(f"--channels: these need more than {_MOST_PANELS} panels. Give fewer.")
    else:
        measured = filter(None, (summary.currents, summary.voltages))
        leading = [tuple(n - 1 for n in each.numbers) for each in measured]
        if not leading:  # in threes from the end, since the currents may be only two
            named = positions(analog, first, "channels")
            leading = [tuple(named[max(n - 3, 0) : n]) for n in range(len(named), 0, -3)][::-1]
        marked = [_by_unit(record, known, [n])[0] for n in dict.fromkeys(c.column for c in curves)]
        others = [each for each in _chosen(record, known, leading, rows) if each not in marked]
        panels = _varied(marked + others)
    cycles = int((stop - start) * (summary.frequency or record.config.frequency_hz or 50) / 1.05)
    crowded = cycles if cycles > _MOST_CYCLES and _is_waveform(record, known) else 0
    bars = _status(record, rows) if status is None else tuple(status[:_MOST_STATUS])
    return Page(tuple(panels), bars, start, stop, rows, crowded, curves)


def _curves(record: Record, summary: Summary) -> tuple[Curve, ...]:
    """Return the envelope of the swing, and the nadir or peak of the frequency."""
    found, analog = [], record.config.analog
    if (swing := summary.oscillation) and (
        n := shown_column(record, swing.channel, swing.unit)
    ) is not None:
        times, low, high = (tuple(each.tolist()) for each in swing.envelope())
        found += [Curve(n, swing.label, times, high), Curve(n, "", times, low)]
    if event := summary.frequency_event:
        n = next(n for n, channel in enumerate(analog) if channel.name == event.channel)
        # The channel may hold the deviation from the nominal frequency, or mHz.
        value = record.primary(n)[np.abs(record.times_ns / 1e9 - event.time).argmin()]
        found.append(Curve(n, event.label, (event.time,), (float(value),)))
    return tuple(each for each in found if np.isfinite(each.values).all())


def _around_the_fault(summary: Summary, length: float, trigger: float) -> tuple[float, float]:
    if (swing := summary.oscillation) and not summary.frequency_event:
        margin = max((swing.end - swing.start) / 4, 3 / swing.frequency)
        start, stop = swing.start - margin, swing.end + margin
        if swing.damping > 0.01 or start < trigger < stop:
            return max(min(start, trigger - 1), 0.0), min(max(stop, trigger + 1), length)
    if summary.inception is None or not summary.frequency:
        return 0.0, length
    end = summary.inception + (summary.duration or summary.duration_at_least or 0)
    soon = [each.time for each in summary.status_changes if each.time < end + _AFTERMATH_S]
    stop = max([end + _CYCLES_AFTER / summary.frequency, *(t + 0.02 for t in soon)])
    lead = max(_CYCLES_BEFORE / summary.frequency, 0.1 * (stop - summary.inception))
    start = summary.inception - lead
    if start - _TRIGGER_REACH_S < trigger < stop + _TRIGGER_REACH_S:
        start, stop = min(start, trigger - 0.02), max(stop, trigger + 0.02)
    return max(start, 0.0), min(stop, length)


def _chosen(
    record: Record, known: list[Role], leading: list[tuple[int, ...]], rows: slice
) -> list[Panel]:
    analog = record.config.analog
    if any(role.part for role in known):
        wanted = [n for n, role in enumerate(known) if role.part == "magnitude"]
        # Concentrators send spare phasors as zeros.
        wanted = [n for n in wanted if np.nan_to_num(record.scaled(n)[rows]).any()] or wanted
        hertz = [n for n, channel in enumerate(analog) if channel.unit.lower() == "hz"]
        nominal_hz = record.config.frequency_hz
        wanted += [n for n in hertz if np.isfinite(in_hertz(record.scaled(n), nominal_hz)).any()]
        wanted += [
            n for n, channel in enumerate(analog) if _TITLES.get(channel.unit.lower()) == "Power"
        ]
        return _varied(_by_unit(record, known, wanted or range(len(analog))))
    sets = list(leading)
    if len(sets) < 2:
        taken = {known[columns[0]].quantity for columns in sets}
        found = [group for group in groups(analog, known) if group.quantity not in taken]
        swings = {group: _swing(record, known, group.columns[0], rows) for group in found}
        found.sort(key=swings.__getitem__, reverse=True)
        for quantity in ("I", "V"):
            ours = [group for group in found if group.quantity == quantity][:2]
            sets += [group.columns for group in ours if swings[group] >= 0.05 * swings[ours[0]]]
    panels = [_three_phase(record, known, columns) for columns in sets]
    if len(panels) < 2 or not _is_waveform(record, known):
        shown = {trace.column for panel in panels for trace in panel.traces}
        rest = [n for n in range(len(analog)) if n not in shown]
        rest = rest if not leading else [n for n in rest if known[n].factor]
        panels += _by_unit(record, known, rest)
    return _varied(panels)


def _is_waveform(record: Record, known: list[Role]) -> bool:
    if any(role.part for role in known):
        return False
    return len(record) > 3 * (record.config.frequency_hz or 50) * int(record.times_ns[-1]) / 1e9


def _swing(record: Record, known: list[Role], column: int, rows: slice) -> float:
    values = record.primary(column)[rows]
    span = np.fmax.reduce(values) - np.fmin.reduce(values)
    return float(np.nan_to_num(span)) * (known[column].factor or 1e-9)


def _varied(panels: list[Panel]) -> list[Panel]:
    """Keep as many panels as fit, the first of each kind before the second of any."""
    ranks = [
        sum(p.title == panel.title for p in panels[:n]) for n, panel in enumerate(panels[:200])
    ]
    kept = sorted(range(len(ranks)), key=ranks.__getitem__)[:_MOST_PANELS]
    return [panels[n] for n in sorted(kept)]


def _three_phase(record: Record, known: list[Role], columns: tuple[int, ...]) -> Panel:
    """Return the panel of a set, with the neutral that follows it in the CFG."""
    names = PHASES if len(columns) == 3 else ("A", "C")
    phases: dict[int, str | None] = dict(zip(columns, names, strict=True))
    last, after = known[max(columns)], max(columns) + 1
    if after < len(known) and (known[after].quantity, known[after].phase) == (last.quantity, "N"):
        phases[after] = "N"
    title, unit = _kind(record, known, columns[0])
    traces = (Trace(n, phase, known[n].factor or 1.0) for n, phase in phases.items())
    return Panel(title, unit, tuple(traces))


def _by_unit(record: Record, known: list[Role], columns: Sequence[int]) -> list[Panel]:
    kinds: dict[tuple[str, str], list[Trace]] = {}
    for n in dict.fromkeys(columns):
        trace = Trace(n, known[n].phase, known[n].factor or 1.0)
        kinds.setdefault(_kind(record, known, n), []).append(trace)
    return [
        Panel(title, unit, tuple(traces[n : n + _MOST_TRACES]))
        for (title, unit), traces in kinds.items()
        for n in range(0, len(traces), _MOST_TRACES)
    ]


def _kind(record: Record, known: list[Role], column: int) -> tuple[str, str]:
    role, unit = known[column], record.config.analog[column].unit
    title = _TITLES.get(role.quantity or unit.lower(), "")
    if role.part == "magnitude":
        title = f"{title} magnitude".strip()
    if role.factor:
        return title, "A" if role.quantity == "I" else "V"
    return title, "" if unit.lower() == "none" else unit


def _status(record: Record, rows: slice) -> tuple[int, ...]:
    """Return the channels that change, in that order but our triggers last; if few, all."""
    states = record.status[rows]
    moved = states != states[0]
    changing = sorted(
        np.flatnonzero(moved.any(axis=0)).tolist(),
        key=lambda n: (record.config.status[n].circuit == OWN_TRIGGERS, moved[:, n].argmax()),
    )
    if states.shape[1] <= 8:
        changing += [n for n in range(states.shape[1]) if n not in changing]
    return tuple(changing[:_MOST_STATUS])
