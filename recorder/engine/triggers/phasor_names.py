"""What the names of a stream of phasors mean, by the conventions of C37.111-2013, Annex H.

A phasor is two adjacent channels called `STATION:NAME`, whose phases end in `m` and `a`. A
station's STAT bits are the status channels `STATION_SYNC` and so on.
"""

from collections.abc import Sequence
from functools import lru_cache

from recorder.core.block import Stream

_UNUSED = "(UNUSED)"


def component(stream: Stream, column: int) -> str:
    """Return `m`, `a`, `r` or `i` for a part of a phasor, and nothing for any other channel."""
    channel = stream.analog[column]
    for first in () if stream.waveform else (column - 1, column):
        pair = stream.analog[max(first, 0) : first + 2]
        parts = "".join(each.phase[-1:] for each in pair if each.name == channel.name)
        if parts in ("ma", "ri"):
            return channel.phase[-1]
    return ""


def station_of(name: str) -> str:
    """Return the station of an analog or digital channel."""
    return name.partition(":")[0] if ":" in name else ""


def frequency_column(stream: Stream, column: int) -> int | None:
    """Return the channel with the frequency that a channel's station measures."""
    wanted = f"{station_of(stream.analog[column].name)}:Frequency"
    return next((n for n, channel in enumerate(stream.analog) if channel.name == wanted), None)


def status_columns(stream: Stream, *names: str) -> list[int]:
    """Return those of the status channels that the stream has."""
    columns = {} if stream.waveform else _status_columns(stream)
    return [columns[name] for name in names if name in columns]


def short_names(name: str, phase: str) -> set[str]:
    """Return what else a trigger may call a channel: without its station or its mark as unused."""
    used = name.removesuffix(_UNUSED)
    is_stat_bit = ":" not in name and phase.startswith("S")
    return {used, used.rpartition("_" if is_stat_bit else ":")[2]}


@lru_cache(maxsize=1)
def _status_columns(stream: Stream) -> dict[str, int]:
    return {channel.name: column for column, channel in enumerate(stream.status)}


def phasor_circuits(stream: Stream, magnitudes: Sequence[int]) -> list[tuple[int, ...]]:
    """Return voltages followed by currents, for each circuit among some phasors of each station.

    Three phases are preferred to a positive sequence, whose column is given three times over. One
    voltage and one current of any other kind are a single phase.
    """
    stations: dict[str, list[int]] = {}
    for column in (column for column in magnitudes if component(stream, column) == "m"):
        stations.setdefault(station_of(stream.analog[column].name), []).append(column)
    found = []
    # A voltage of one station and a current of another are a circuit if nothing else is named.
    named = [column for columns in stations.values() for column in columns]
    for columns in [named] if len(named) == 2 else stations.values():
        volts, amps = (
            [c for c in columns if stream.analog[c].unit.endswith(unit)] for unit in "VA"
        )
        voltages, currents = _three_phases(stream, volts), _three_phases(stream, amps)
        if len(voltages) == 1 and currents:
            found += [(*voltages[0], *each) for each in currents]
        elif len(volts) == len(amps) == 1:
            found.append((*volts, *amps))
    return found


def _three_phases(stream: Stream, columns: list[int]) -> list[tuple[int, ...]]:
    """The nth phasor of phase A goes with the nth of B and of C."""
    a, b, c, positive = ([n for n in columns if stream.analog[n].phase[:-1] == p] for p in "ABCP")
    sets: list[tuple[int, ...]] = (
        list(zip(a, b, c, strict=True)) if len(a) == len(b) == len(c) else []
    )
    return sets or [(column,) * 3 for column in positive]
