"""One entry of `lines:`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Annotated, Any, Self

from pydantic import AfterValidator, PlainValidator, model_validator

from recorder.analysis.lines import Line, parse_impedance, parse_length, parse_susceptance
from recorder.comtrade.phases import NOUNS, Quantity, groups, roles
from recorder.config.fields import KeyProblem, OneOrMore, Section, Text
from recorder.config.sections.mqtt import topic_level
from recorder.core.block import Stream

MOST_TO_ONE_END = 4


def _source_or_three(typed: tuple[str, ...]) -> tuple[str, ...]:
    names = tuple(name.strip() for name in (typed[0].split(",") if len(typed) == 1 else typed))
    if (len(names) == 1 and "." not in names[0]) or len(set(names)) == len(names) == 3:
        return names
    raise ValueError(
        "give a source's name, or three different channels for phases A, B and C, such as "
        "[bay1.IA, bay1.IB, bay1.IC]"
    )


def _length(typed: Any) -> tuple[float, str]:
    return parse_length(typed if isinstance(typed, str) else "")


def _address(typed: str) -> str:
    levels = [level.strip() for level in typed.split("/")]
    if len(levels) != 2 or not all(0 < len(level) <= 64 for level in levels):
        raise ValueError(
            "write it as STATION/DEVICE of the recorder there, such as South/REC2, with _ for any "
            "/ within those names"
        )
    return "/".join(map(topic_level, levels))


_Channels = Annotated[OneOrMore[Text], AfterValidator(_source_or_three)]


class LineSettings(Section):
    """`voltages` may be left out where they come from the same source as the currents."""

    currents: _Channels
    voltages: _Channels | None = None
    length: Annotated[tuple[float, str], PlainValidator(_length)]
    z1: Text
    z0: Text
    b1: Text | None = None
    radial: bool = False
    series_capacitors: bool = False
    trip: OneOrMore[Text] = ()
    breaker: OneOrMore[Text] = ()
    far_end: Annotated[Text, AfterValidator(_address)] | None = None

    @model_validator(mode="after")
    def _impedances_can_be_read(self) -> Self:
        readers = {"z1": parse_impedance, "z0": parse_impedance, "b1": parse_susceptance}
        for key, read in readers.items():
            try:
                if (typed := getattr(self, key)) is not None:
                    read(typed, *self.length)
            except ValueError as error:
                raise KeyProblem(key, str(error)) from None
        return self

    def line(self, name: str, streams: Mapping[str, Stream | None] | None = None) -> Line:
        """Return what `summarize` takes.

        `streams`, by source, matter only for a source whose channels keep their bare names.
        """
        currents, voltages = (_in_record(*each, streams or {}) for each in self._wanted())
        z1, z0 = (parse_impedance(typed, *self.length) for typed in (self.z1, self.z0))
        b1 = parse_susceptance(self.b1, *self.length) if self.b1 else 0.0
        trip, breaker = (_as_recorded(names, streams or {}) for names in (self.trip, self.breaker))
        line = Line(name, *self.length, z1, z0, currents, voltages, self.radial)
        return replace(
            line, series_capacitors=self.series_capacitors, b1=b1, trip=trip, breaker=breaker
        )

    @property
    def own_channels(self) -> tuple[str, ...]:
        """The sources and channels that are this line's alone. Its voltages may be a bus's."""
        return self.currents + self.trip + self.breaker

    def problems(self, streams: Mapping[str, Stream | None]) -> Iterator[tuple[str, str]]:
        """Yield the key and the message for each set of channels that is not there.

        `streams` has every source, with None where its channels are not known yet.
        """
        for key, names in (("trip", self.trip), ("breaker", self.breaker)):
            yield from ((key, why) for name in names if (why := _why_no_status(name, streams)))
        for quantity, names in self._wanted():
            reasons = (_why_not(quantity, name, len(names) == 1, streams) for name in names)
            if why := next(filter(None, reasons), None):
                yield "voltages" if quantity == "V" and self.voltages else "currents", why
                if not self.voltages:
                    return

    def _wanted(self) -> list[tuple[Quantity, tuple[str, ...]]]:
        source = self.currents[0].partition(".")[0]
        return [("I", self.currents), ("V", self.voltages or (source,))]


def _sets(quantity: Quantity, stream: Stream) -> list[tuple[str, ...]]:
    return [
        tuple(stream.analog[n].name for n in group.columns)
        for group in groups(stream.analog)
        if group.quantity == quantity
    ]


def _in_record(
    quantity: Quantity, names: tuple[str, ...], streams: Mapping[str, Stream | None]
) -> tuple[str, ...] | str:
    bare = {source: stream for source, stream in streams.items() if stream and stream.keeps_names}
    if len(names) == 1:
        sets = _sets(quantity, bare[names[0]]) if names[0] in bare else []
        return sets[0] if sets else names[0]
    return _as_recorded(names, streams)


def _as_recorded(names: tuple[str, ...], streams: Mapping[str, Stream | None]) -> tuple[str, ...]:
    bare = {source for source, stream in streams.items() if stream and stream.keeps_names}
    return tuple(n.partition(".")[2] if n.partition(".")[0] in bare else n for n in names)


def _why_no_status(name: str, streams: Mapping[str, Stream | None]) -> str | None:
    source, _, channel = name.partition(".")
    if source not in streams or not channel:
        return f'write "{name}" as SOURCE.CHANNEL, with a source of: {", ".join(streams)}.'
    stream = streams[source]
    if stream is None or channel in (known := [each.name for each in stream.status]):
        return None
    close = get_close_matches(channel, known, n=1, cutoff=0.4)
    remedy = f'Did you mean "{source}.{close[0]}"?' if close else "Check its name."
    return f'there is no status channel "{name}". {remedy}'


def _why_not(
    quantity: Quantity, name: str, whole: bool, streams: Mapping[str, Stream | None]
) -> str | None:
    (source, _, channel), noun = name.partition("."), NOUNS[quantity]
    if source not in streams:
        form = "one" if whole else "SOURCE.CHANNEL, where the source is one"
        return f'"{name}" names no source. Write {form} of: {", ".join(streams)}.'
    if (stream := streams[source]) is None:
        return None
    if not stream.waveform:
        return f'"{source}" gives no waveforms, and a distance needs them. Name another source.'
    if whole:
        count = len(_sets(quantity, stream))
        remedy = f"Name three channels under `{noun}s`."
        return None if count == 1 else f'"{source}" has {count} three-phase {noun} sets. {remedy}'
    known = dict(zip((each.name for each in stream.analog), roles(stream.analog), strict=True))
    if channel not in known:
        close = get_close_matches(channel.upper(), known, n=1, cutoff=0.4)
        remedy = f'Did you mean "{source}.{close[0]}"?' if close else "Check its name."
        return f'there is no channel "{name}". {remedy}'
    if known[channel].quantity != quantity or not known[channel].factor:
        return f'"{name}" is not a {noun}. Name another channel, or give this one its unit.'
    return None
