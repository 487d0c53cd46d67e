"""Writes the details of a PQDIF file that a CFG has no field for as private INF sections."""

from collections.abc import Iterable, Sequence

from recorder.comtrade.cfg.stamps import iso
from recorder.comtrade.cfg.write import one_line
from recorder.pqdif.model import Channel, File, Observation, Series

_VERSION = "1"
#: An INF may have 64 KiB (C37.111-2013, 9.2), with two bytes to a line end.
_MOST_BYTES = 60_000
_FIELDS = (
    "quantity_type,quantity,phase,characteristic,value_type,"
    "nominal,base,ratio_applied,calibration,event"
)

_Entries = Iterable[tuple[str, object]]


def describe(
    file: File,
    observation: Observation,
    analog: Sequence[tuple[Channel, Series, bool]],
    status: Sequence[tuple[Channel, Series, bool]],
) -> tuple[str, str]:
    """Return the INF and the HDR. The HDR takes the channels where they are too many for an INF."""
    times = (("Start", observation.start_ns), ("Trigger", observation.trigger_ns))
    head = _section(
        "PQDIF",
        [
            ("Version", _VERSION),
            ("PQDIF_Version", file.version),
            *file.facts,
            *observation.source.facts,
            ("Observation", observation.name),
            ("Observation_Number", observation.number),
            *((name, iso(time_ns)) for name, time_ns in times if time_ns is not None),
            ("Trigger_Method", observation.trigger_method),
            *observation.facts,
        ],
    )
    channels = _section(
        "PQDIF Channels",
        [
            ("Fields", _FIELDS),
            *((f"Analog_{n}", _channel(*each)) for n, each in enumerate(analog, 1)),
            *((f"Status_{n}", _channel(*each)) for n, each in enumerate(status, 1)),
        ],
    )
    whole = f"{head}\n{channels}"
    if len(whole.encode(errors="replace")) + whole.count("\n") <= _MOST_BYTES:
        return whole, ""
    return f"{head}Channels=in the HDR\n", channels


def _section(name: str, entries: _Entries) -> str:
    lines = (f"{key}={one_line(str(value))}\n" for key, value in entries)
    return f"[Recorder {name}]\n{''.join(lines)}"


def _channel(channel: Channel, series: Series, ratio_applied: bool) -> str:
    meaning = series.meaning
    return ",".join(
        [
            *(channel.quantity_type, channel.quantity, channel.phase),
            *(meaning.characteristic, meaning.value_type),
            *("" if each is None else f"{each:.10g}" for each in (meaning.nominal, series.base)),
            str(int(ratio_applied)),
            *(
                " ".join(f"{name} {value:.10g}" for name, value in pairs)
                for pairs in (channel.setting.calibration, channel.event)
            ),
        ]
    )
