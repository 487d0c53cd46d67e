"""Reads a PQDIF file into observations. A part that cannot be read is given a reason."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from uuid import UUID

from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.container.parts import whole_file
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.reader import failures_of
from recorder.pqdif import ids, limits
from recorder.pqdif.chain import read_chain
from recorder.pqdif.elements import Collection, Value
from recorder.pqdif.ids import Tag, name_of
from recorder.pqdif.model import Channel, File, Observation, Series, SeriesKind, Setting, Source

_CONTAINER_TEXTS = {
    "Original_File": Tag.FILE_NAME,
    "Application": Tag.APPLICATION,
    "Title": Tag.TITLE,
    "Subject": Tag.SUBJECT,
    "Author": Tag.AUTHOR,
    "Comments": Tag.COMMENTS,
    "Notes": Tag.NOTES,
}
_SOURCE_TEXTS = {
    "Data_Source": Tag.NAME,
    "Serial_Number": Tag.SERIAL_NUMBER,
    "Model": Tag.MODEL_NAME,
    "Firmware": Tag.VERSION,
    "Owner": Tag.OWNER,
    "Location": Tag.LOCATION,
    "Time_Zone": Tag.TIME_ZONE,
}
_CALIBRATION = (
    ("skew", Tag.CAL_TIME_SKEW, (0,)),
    ("offset", Tag.CAL_OFFSET, (0,)),
    ("ratio", Tag.CAL_RATIO, (0, 1)),
)
_EVENT = (
    ("percent", Tag.EVENT_MAGNITUDE),
    ("seconds", Tag.EVENT_DURATION),
    ("hertz", Tag.EVENT_FREQUENCY),
)

#: A channel's position in its observation, and a series' position in that channel.
_Place = tuple[int, int]
_Runs = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class _Definition:
    channel: Channel
    series: list[tuple[SeriesKind, int]]


@dataclass(frozen=True)
class _Settings:
    frequency_hz: float | None = None
    standard_to_local_s: float = 0.0
    channels: dict[int | None, Setting] = field(default_factory=dict)


def read_file(path: Path, progress: Progress = no_progress) -> File:
    """Return a file's complete observations, each with the source and settings before it."""
    log, container = Log(path), Collection([])
    source, definitions, settings = Source(), list[_Definition](), _Settings()
    lacking = {Tag.DATA_SOURCE.value: "no data source record comes before it"}
    observations: list[Observation] = []
    values = limits.Budget(limits.MAX_FILE_VALUES, "values in a file")
    with failures_of(path):
        for kind, body in read_chain(whole_file(path), log, progress):
            if kind == Tag.OBSERVATION:
                observation = Observation(len(observations) + 1, source=source)
                if body is None:
                    observation = replace(observation, error="its compressed data is damaged")
                else:
                    observation = _with_header(observation, body, settings)
                if lacking:
                    observation = replace(observation, error=next(iter(lacking.values())))
                elif body is not None and not observation.error:
                    channels = _ChannelReader(body, definitions, settings).channels(values)
                    observation = replace(observation, channels=channels)
                observations.append(observation)
            elif body is None:
                what = "data source" if kind == Tag.DATA_SOURCE else "monitor settings"
                lacking[kind] = f"its {what} record is damaged"
            elif kind == Tag.CONTAINER:
                container = body
            elif kind == Tag.DATA_SOURCE:
                lacking.pop(kind, None)
                source = _source(body)
                defined = body.listed(Tag.CHANNEL_DEFNS, Tag.ONE_CHANNEL_DEFN)
                definitions = [_definition(each) for each in defined]
            else:
                lacking.pop(kind, None)
                settings = _settings(body)
    version = container.value(Tag.VERSION_INFO)
    return File(
        ".".join(map(str, version.array[:2].tolist())) if version else "",
        _texts(container, _CONTAINER_TEXTS),
        _with_triggers(observations),
        tuple(log.warnings()),
    )


def _with_triggers(observations: list[Observation]) -> tuple[Observation, ...]:
    """Mark the channels that triggered.

    Their indexes should count an observation's channels, but some files count the definitions.
    """
    read = [each for each in observations if each.channels]
    by_definition = any(n >= len(o.channels) for o in read for n in o.trigger_indexes) and all(
        o.trigger_indexes <= {channel.definition for channel in o.channels} for o in read
    )

    def marked(each: Observation) -> Observation:
        channels = (
            replace(channel, triggered=True)
            if (channel.definition if by_definition else n) in each.trigger_indexes
            else channel
            for n, channel in enumerate(each.channels)
        )
        return replace(each, channels=tuple(channels))

    return tuple(map(marked, observations))


def _texts(body: Collection, tags: dict[str, Tag]) -> tuple[tuple[str, str], ...]:
    return tuple((name, text) for name, tag in tags.items() if (text := body.text(tag).strip()))


def _source(body: Collection) -> Source:
    makers = (("Vendor_ID", body.guid(Tag.VENDOR)), ("Equipment_ID", body.guid(Tag.EQUIPMENT)))
    return Source(
        name=body.text(Tag.NAME).strip() or body.text(Tag.LOCATION).strip(),
        serial_number=body.text(Tag.SERIAL_NUMBER).strip(),
        time_zone=body.text(Tag.TIME_ZONE).strip(),
        utc_to_standard_s=body.finite(Tag.UTC_TO_LST),
        facts=(
            *_texts(body, _SOURCE_TEXTS),
            *((name, str(UUID(bytes_le=guid))) for name, guid in makers if guid),
        ),
    )


def _definition(body: Collection) -> _Definition:
    channel = Channel(
        name=body.text(Tag.CHANNEL_NAME).strip() or body.text(Tag.QUANTITY_NAME).strip(),
        quantity_type=name_of(body.guid(Tag.QUANTITY_TYPE), ids.QUANTITY_TYPES),
        quantity=name_of(body.whole(Tag.QUANTITY_MEASURED), ids.QUANTITIES),
        phase=name_of(body.whole(Tag.PHASE), ids.PHASES),
    )
    series = [
        (
            SeriesKind(
                name_of(each.guid(Tag.VALUE_TYPE), ids.VALUE_TYPES),
                name_of(each.guid(Tag.CHARACTERISTIC), ids.CHARACTERISTICS),
                name_of(each.whole(Tag.UNITS), ids.UNITS),
                each.finite(Tag.NOMINAL_QUANTITY),
                each.finite(Tag.PERCENTILE),
            ),
            each.whole(Tag.STORAGE_METHOD) or ids.PLAIN,
        )
        for each in body.listed(Tag.SERIES_DEFNS, Tag.ONE_SERIES_DEFN)
    ]
    return _Definition(channel, series)


def _settings(body: Collection) -> _Settings:
    channels: dict[int | None, Setting] = {}
    for each in body.listed(Tag.CHANNEL_SETTINGS, Tag.ONE_CHANNEL_SETTING):
        system, monitor = (
            each.finite(tag) or 0.0 for tag in (Tag.SYSTEM_SIDE_RATIO, Tag.MONITOR_SIDE_RATIO)
        )
        corrections = (
            (name, value)
            for name, tag, neutral in _CALIBRATION
            if (value := each.finite(tag) or 0) not in neutral
        )
        setting = Setting(
            (system, monitor) if min(system, monitor) > 0 else None,
            bool(body.whole(Tag.USE_TRANSDUCER)),
            tuple(corrections),
            bool(body.whole(Tag.USE_CALIBRATION)),
        )
        channels.setdefault(each.whole(Tag.CHANNEL_DEFN_INDEX), setting)
    hz = body.finite(Tag.NOMINAL_FREQUENCY) or 0
    return _Settings(hz if hz > 0 else None, body.finite(Tag.LST_TO_LOCAL) or 0.0, channels)


def _with_header(observation: Observation, body: Collection, settings: _Settings) -> Observation:
    trigger_ns, created_ns = body.stamp_ns(Tag.TIME_TRIGGERED), body.stamp_ns(Tag.TIME_CREATE)
    start_ns, daylight_s = body.stamp_ns(Tag.TIME_START), body.finite(Tag.LST_TO_LOCAL)
    indexes = body.value(Tag.CHANNEL_TRIGGER_INDEX)
    are_whole = indexes is not None and indexes.array.dtype.kind in "iu"
    triggers = indexes.array[: limits.MAX_RECORD_ELEMENTS].tolist() if indexes and are_whole else ()
    category = body.guid(Tag.DISTURBANCE_CATEGORY)
    facts = {
        "Created": None if created_ns is None else iso(created_ns),
        "Observation_Serial": body.whole(Tag.OBSERVATION_SERIAL),
        "Disturbance_Category": category and name_of(category, ids.DISTURBANCES),
    }
    return replace(
        observation,
        name=body.text(Tag.OBSERVATION_NAME).strip(),
        start_ns=start_ns,
        trigger_ns=trigger_ns,
        trigger_method=name_of(body.whole(Tag.TRIGGER_METHOD), ids.TRIGGER_METHODS),
        trigger_indexes=frozenset(triggers),
        frequency_hz=settings.frequency_hz,
        standard_to_local_s=settings.standard_to_local_s if daylight_s is None else daylight_s,
        facts=tuple((name, str(fact)) for name, fact in facts.items() if fact is not None),
        origin=next(iter(body.children(Tag.ORIGIN)), None),
        error="it has no valid start time" if start_ns is None else None,
    )


class _UnreadableSeriesError(Exception):
    """One series cannot be read. The other series are not affected."""


class _ChannelReader:
    """Reads the channels of one observation, whose series may share each other's values."""

    def __init__(
        self, body: Collection, definitions: list[_Definition], settings: _Settings
    ) -> None:
        self._settings, self._definitions = settings, dict(enumerate(definitions))
        self._instances = body.listed(Tag.CHANNEL_INSTANCES, Tag.ONE_CHANNEL_INSTANCE)
        self._series: dict[_Place, tuple[Collection, SeriesKind, int]] = {}
        self._owners: dict[_Place, _Place] = {}
        self._runs: dict[_Place, tuple[int, _Runs]] = {}
        for c, instance in enumerate(self._instances):
            found = instance.listed(Tag.SERIES_INSTANCES, Tag.ONE_SERIES_INSTANCE)
            definition = self._definitions.get(_index(instance))
            # Real files define series that they never fill.
            pairs = zip(found, definition.series if definition else (), strict=False)
            self._series |= {(c, s): (each, *defined) for s, (each, defined) in enumerate(pairs)}

    def channels(self, in_file: limits.Budget) -> tuple[Channel, ...]:
        channels = tuple(self._channel(c, each) for c, each in enumerate(self._instances))
        values = sum(len(s) for c in channels for s in c.series if s.meaning.value_type != "TIME")
        limits.Budget(limits.MAX_OBSERVATION_VALUES, "values in an observation").spend(values)
        in_file.spend(values)
        return channels

    def _channel(self, c: int, instance: Collection) -> Channel:
        definition = self._definitions.get(_index(instance))
        if definition is None:
            return Channel(
                f"channel {c + 1}", "NONE", errors=("the data source does not define it",)
            )
        series, errors = [], []
        for s, _ in enumerate(instance.listed(Tag.SERIES_INSTANCES, Tag.ONE_SERIES_INSTANCE)):
            try:
                series.append(self._resolved((c, s)))
            except _UnreadableSeriesError as error:
                errors.append(f"series {s + 1} {error}")
        hz, group = instance.finite(Tag.CHANNEL_FREQUENCY), instance.whole(Tag.CHANNEL_GROUP)
        is_wave = definition.channel.quantity_type == "WAVEFORM"
        harmonic = f"{hz:g} Hz" if hz else "" if group is None else f"group {group}"
        return replace(
            definition.channel,
            series=tuple(series),
            setting=self._settings.channels.get(_index(instance), Setting()),
            definition=_index(instance),
            event=tuple(
                (name, x) for name, tag in _EVENT if (x := instance.finite(tag)) is not None
            ),
            harmonic="" if is_wave else harmonic,
            errors=tuple(errors),
        )

    def _resolved(self, place: _Place) -> Series:
        if place not in self._series:
            raise _UnreadableSeriesError("has no definition")
        own, meaning, method = self._series[place]
        owner_place = self._owner(place)
        if owner_place not in self._series:
            raise _UnreadableSeriesError("shares the values of a series that does not exist")
        owner, _, owner_method = self._series[owner_place]
        stored = owner.value(Tag.VALUES)
        if stored is None or not len(stored.array):
            raise _UnreadableSeriesError("has no values")
        if owner_method & ids.INCREMENT and owner_place not in self._runs:
            self._runs[owner_place] = _runs(stored)
        factors = []
        for tag, neutral in ((Tag.SCALE, 1.0), (Tag.OFFSET, 0.0)):
            given = own.number(tag) if method & ids.SCALED else None
            if given is None and (method | owner_method) & ids.SCALED:
                given = owner.number(tag)
            factors.append(neutral if given is None else given)
        if not all(map(math.isfinite, factors)):
            raise _UnreadableSeriesError("has a scale or an offset that is not a number")
        length, runs = self._runs.get(owner_place, (len(stored.array), ()))
        base = own.finite(Tag.BASE_QUANTITY)
        return Series(meaning, stored, length, runs, factors[0], factors[1], base)

    def _owner(self, place: _Place) -> _Place:
        """Return the series that stores the values, following references from shared series."""
        path: set[_Place] = set()
        while place in self._series and place not in self._owners:
            each = self._series[place][0]
            stored = each.value(Tag.VALUES)
            channel, series = map(each.whole, (Tag.SHARE_CHANNEL_INDEX, Tag.SHARE_SERIES_INDEX))
            if channel is None or series is None or (stored and len(stored.array)):
                break
            if place in path:
                raise ComtradeError(
                    "the links between shared series form a loop. "
                    "The file is damaged; export it again"
                )
            path.add(place)
            place = (channel, series)
        owner = self._owners.get(place, place)
        self._owners |= dict.fromkeys(path, owner)
        return owner


def _index(instance: Collection) -> int:
    index = instance.whole(Tag.CHANNEL_DEFN_INDEX)
    return -1 if index is None else index


def _runs(stored: Value) -> tuple[int, _Runs]:
    """Read `n, count1, step1, ... countn, stepn` as the number of points, and the runs."""
    array = stored.array
    n = float(array[0]) if array.dtype.kind in "iuf" else 0
    if not 1 <= n <= min((len(array) - 1) // 2, limits.MAX_RUNS):
        raise _UnreadableSeriesError("has increments that cannot be read")
    pairs = array[1 : 1 + 2 * int(n)].reshape(-1, 2).tolist()
    if not all(count >= 0 and math.isfinite(count + step) for count, step in pairs):
        raise _UnreadableSeriesError("has increments that cannot be read")
    runs = tuple((round(count), float(step)) for count, step in pairs if round(count))
    if not runs:
        raise _UnreadableSeriesError("has no values")
    total = sum(count for count, _ in runs)
    limits.Budget(limits.MAX_INCREMENTS, "values in a series of increments").spend(total)
    return total, runs
