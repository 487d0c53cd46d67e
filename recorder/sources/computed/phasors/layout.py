"""Which phasors a stream of waveforms gives, and the PMU that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from fractions import Fraction
from functools import cached_property

from recorder.comtrade.model import AnalogChannel
from recorder.comtrade.phases import PHASES, measured, roles
from recorder.core.block import Stream
from recorder.core.errors import RecorderError
from recorder.dsp.synchrophasor import Window, measurement_window, protection_window
from recorder.engine.measures.sets import Columns, circuits, three_phase_sets
from recorder.engine.triggers.thresholds import in_primary
from recorder.protocols.c37118.channels import Channels
from recorder.protocols.c37118.configuration import Analog, Configuration, Phasor, Station
from recorder.protocols.c37118.encode import ALL_FLOATS, TIME_BASE
from recorder.protocols.c37118.frames import CHK_BYTES, HEAD_BYTES, Kind

#: A CFG-3 with this many of the longest names still fits in one frame.
MOST_CHANNELS = 200

_POWERS = {"P": "W", "Q": "var"}


@dataclass(frozen=True)
class Layout:
    """`columns` are channels of the input. All other numbers are places in `columns`."""

    stream: Stream
    configuration: Configuration
    service_class: str
    window: Window
    columns: Columns
    #: The three-phase sets whose positive sequence follows the channels' own phasors.
    sets: tuple[Columns, ...]
    #: Voltages and then as many currents, which give P and Q. Empty if there are none.
    circuit: Columns
    #: The channels whose frequency is reported.
    reference: Columns
    #: For each of `columns`, what one count is in its phasor's unit, and its skew.
    scales: tuple[float, ...]
    skews_s: tuple[float, ...]
    #: The input's status channels that say when one of `columns` is clipped.
    clip_flags: Columns

    @cached_property
    def shape(self) -> str:
        """What streams must have in common for their reports to be computed as one array."""
        timing = self.window, self.stream.frequency_hz, self.configuration.rate_hz
        channels = self.skews_s, self.sets, self.circuit, self.reference, bool(self.clip_flags)
        return repr((timing, channels))  # a string is hashed only once

    @cached_property
    def cycles_per_report(self) -> Fraction:
        nominal_hz = Fraction(self.stream.frequency_hz).limit_denominator(1000)
        return nominal_hz / self.configuration.rate_hz


def lay_out(
    name: str,
    given: Stream,
    patterns: Sequence[str] | None,
    rate_hz: int,
    service_class: str,
    idcode: int,
) -> Layout:
    columns = _chosen(given, patterns)
    known = roles(given.analog)
    chosen = replace(given, analog=tuple(given.analog[c] for c in columns))
    volts, amps = ([n for n, c in enumerate(chosen.analog) if _quantity(c) == q] for q in "VI")
    first = [three_phase_sets(chosen, each)[:1] for each in (volts, amps)]
    sets = {q: found[0] for q, found in zip("VI", first, strict=True) if found}
    circuit = _circuit(chosen, sets)
    powers = _POWERS if circuit else {}
    own_names = [c.name + "_2" * (c.name in powers) for c in chosen.analog]
    phases = [known[c].phase if known[c].phase in PHASES else None for c in columns]
    phasors = [
        Phasor(own_name, n in amps, 1, phase=phase or "")
        for n, (own_name, phase) in enumerate(zip(own_names, phases, strict=True))
    ]
    # Where the phases themselves are called I1, I2 and I3, they keep those names.
    phasors += [
        Phasor(f"{q}+" if f"{q}1" in own_names else f"{q}1", q == "I", 1, phase="P") for q in sets
    ]
    analogs = tuple(Analog(each, 1) for each in powers)
    nominal_hz = given.frequency_hz
    station = Station(name, idcode, ALL_FLOATS, tuple(phasors), analogs, (), round(nominal_hz), 0)
    size = HEAD_BYTES + station.data_bytes + CHK_BYTES
    configuration = Configuration(Kind.CFG3, TIME_BASE, Fraction(rate_hz), (station,), size)
    channels = Channels(configuration, keep_rectangular=False)
    analog = list(channels.analog)
    for n, like in enumerate([*chosen.analog, *(chosen.analog[s[0]] for s in sets.values())]):
        analog[2 * n] = _magnitude(analog[2 * n], like)
    for n, unit in enumerate(powers.values(), len(analog) - len(powers)):
        analog[n] = replace(analog[n], unit=unit)
    stream = Stream(
        name,
        tuple(analog),
        channels.status,
        channels.data_type,
        nominal_hz,
        about=f"synchrophasors of {service_class} class, computed from {given.source}",
        waveform=False,
        simulated=given.simulated,
        keeps_names=True,
        optional=frozenset({2 * len(phasors), 2 * len(phasors) + 1}),
    )
    window = protection_window(nominal_hz)
    if service_class == "M":
        window = measurement_window(nominal_hz, rate_hz)
    reference = sets.get("V") or tuple(volts[:1]) or sets.get("I") or tuple(amps[:1]) or (0,)
    flags = {f"{channel.name} clipped" for channel in chosen.analog}
    return Layout(
        stream,
        configuration,
        service_class,
        window,
        columns,
        (*sets.values(),),
        circuit,
        reference,
        tuple(channel.a * in_primary(channel) for channel in chosen.analog),
        tuple(channel.skew_us / 1e6 for channel in chosen.analog),
        tuple(n for n, channel in enumerate(given.status) if channel.name in flags),
    )


def _chosen(given: Stream, patterns: Sequence[str] | None) -> Columns:
    names = [channel.name for channel in given.analog]
    if not (given.waveform and names):
        raise RecorderError(f"{given.source} has no waveforms. Name a source that has.")
    columns = [] if patterns else list(range(len(names)))
    for pattern in patterns or ():
        own = pattern.removeprefix(f"{given.source}.")
        found = [n for n, name in enumerate(names) if name in (pattern, own)]
        found = found or [n for n, name in enumerate(names) if fnmatchcase(name, own)]
        if not found:
            raise RecorderError(
                f'`channels`: {given.source} has no channel "{pattern[:64]}". '
                f"There are: {', '.join(names[:16])}."
            )
        columns += found
    if len(columns := sorted(set(columns))) > MOST_CHANNELS:
        raise RecorderError(
            f"{given.source} has {len(columns)} channels. Name up to {MOST_CHANNELS} in `channels`."
        )
    return tuple(columns)


def _quantity(channel: AnalogChannel) -> str:
    return (measured(channel.unit) or ("",))[0]


def _circuit(stream: Stream, sets: dict[str, Columns]) -> Columns:
    """Return the first currents with the voltages named like them, or else with the first."""
    found = circuits(stream, range(len(stream.analog)))
    if len(sets) < 2:
        return next((each for each in found if len(each) == 2), ())
    return next((each for each in found if each[3:] == sets["I"]), sets["V"] + sets["I"])


def _magnitude(channel: AnalogChannel, like: AnalogChannel) -> AnalogChannel:
    """Give a magnitude its waveform's ratio, and its unit if that is neither volts nor amperes."""
    has_ratio = like.primary != like.secondary and like.primary * like.secondary > 0
    return replace(
        channel,
        unit=channel.unit if _quantity(like) else like.unit,
        primary=like.primary,
        secondary=like.secondary,
        is_primary=like.is_primary or has_ratio,
    )
