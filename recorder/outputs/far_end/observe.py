"""What a stored record shows of the lines that have a far end."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from recorder import comtrade
from recorder.analysis.circuits import Circuits
from recorder.analysis.lines import Line
from recorder.analysis.location.one_end import NoDistance
from recorder.analysis.stored_lines import stored_lines
from recorder.analysis.summary import find_faults, line_sets
from recorder.analysis.two_ends.pairing import Observation
from recorder.analysis.two_ends.terminal import reduce_fault
from recorder.comtrade.cfg.stamps import iso, offset_ns
from recorder.outputs.base import Message

#: A record is read whole, and takes about twice its size in memory.
LARGEST_BYTES = 128 * 2**20
MOST_FAULTS = 8
#: How far two records may differ on when a fault began, each: if abruptly, and if not.
_ABRUPT_S, _GRADUAL_S = 0.04, 0.5
#: The error of an age: from live samples, and from when the file was written.
_LIVE_S, _WRITTEN_S = 0.1, 30.0
_WITHIN_10_MS = 8


@dataclass(frozen=True)
class OwnObservation:
    """An observation at this end, with its line, its far end and the `record` message."""

    observation: Observation
    line: Line
    far_end: str
    record: Message
    inception_time: str | None = None

    @property
    def key(self) -> str:
        return f"{self.record['file']} {self.line.name} {self.inception_time}"


def observe(
    path: Path, message: Message, far_ends: Mapping[str, str], live_s: float | None, ended_s: float
) -> list[OwnObservation]:
    """Return each fault on each of these lines, or why a line has none. Raises ComtradeError.

    `live_s` is the host's monotonic clock less the samples' Unix time, if they come in real time.
    Otherwise the record is taken to have ended at `ended_s` on that clock.
    """
    if message["bytes"] > LARGEST_BYTES:
        raise comtrade.ComtradeError(f"it is over {LARGEST_BYTES >> 20} MiB", path)
    record = comtrade.read(path)
    config, length_s = record.config, float(record.times_ns[-1]) / 1e9
    start_s = (config.start_ns - offset_ns(config.time_code)) / 1e9
    host_s, error_s = (
        (ended_s - length_s, _WRITTEN_S) if live_s is None else (start_s + live_s, _LIVE_S)
    )
    synchronised = config.tmq_code is not None and config.tmq_code <= _WITHIN_10_MS

    def at(line: Line, time: float, spread_s: float) -> Observation:
        stamp = (start_s + time, synchronised)
        return Observation(line.name, abs(line.z1), *stamp, host_s + time, error_s, spread_s)

    found = []
    for line in stored_lines(record):
        if line.name not in far_ends:
            continue
        faults, lacks = [], "its currents and voltages are not in one file"
        for _, amps, volts in line_sets(Circuits(config.analog), [line]):
            # Only the line's own channels are searched, however many bays the record has.
            currents, voltages = (
                s.columns if s and len(s.columns) == 3 else None for s in (amps, volts)
            )
            faults = find_faults(record, currents=currents, voltages=voltages, lines=[line])
            lacks = "no fault is found in it"
        seen = OwnObservation(
            at(line, length_s / 2, length_s / 2), line, far_ends[line.name], message
        )
        if not faults:
            found.append(replace(seen, observation=replace(seen.observation, lacks=lacks)))
        for fault in faults[:MOST_FAULTS]:
            time, abrupt = fault.event.inception, fault.event.onset == "abrupt"
            try:
                phasors = reduce_fault(record, fault, line)
            except NoDistance as why:
                observation = replace(at(line, time, _GRADUAL_S), lacks=str(why))
            else:
                # The ends notice a slow fault at different times, but it is measured near its end.
                later = 0 if abrupt else phasors["windows"][-1]["time"]
                observation = at(line, time + later, _ABRUPT_S if abrupt else _GRADUAL_S)
                observation = replace(observation, phasors=phasors)
            began = iso(config.start_ns + round(time * 1e6) * 1000, config.time_code)
            found.append(replace(seen, observation=observation, inception_time=began))
    return found
