"""`recorder info`."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from recorder.cli.formats import is_pqdif
from recorder.cli.terminal import AsJson, argument, warn

if TYPE_CHECKING:
    from recorder.comtrade import Record

_Table = Sequence[Sequence[str]]


def info(
    file: Annotated[Path, argument("FILE", "A .cff, a .cfg or its .dat, a .ctz or a .pqd.")],
    as_json: AsJson = False,
) -> None:
    """Describe a record's times, channels and ranges, or list those of a .ctz or .pqd."""
    from recorder.comtrade.cfg.write import one_line
    from recorder.comtrade.reader import failures_of
    from recorder.core.columns import aligned

    with failures_of(file):
        facts, tables = _described(file)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    shown = ([list(map(one_line, row)) for row in table] for table in tables if len(table) > 1)
    print("\n\n".join("\n".join(aligned(table)) for table in shown))
    warn(facts["warnings"])


def _described(file: Path) -> tuple[dict[str, Any], Sequence[_Table]]:
    from recorder.cli import info_listing
    from recorder.comtrade import read
    from recorder.comtrade.container import zipped

    if is_pqdif(file):
        return info_listing.of_pqdif(file)
    if zipped.locate(file) == (file, None):
        with zipped.opened(file) as archive:
            if len(archive.records) > 1:
                return info_listing.of_archive(archive)
    record = read(file)
    facts = _facts(record)
    return facts, _tables(facts, record)


def _facts(record: "Record") -> dict[str, Any]:
    from recorder.comtrade.cfg.stamps import iso
    from recorder.comtrade.dat.table import extremes
    from recorder.comtrade.model import clock_fields

    config, analog = record.config, []
    for channel, *counts in zip(config.analog, *extremes(record.raw, record.missing), strict=True):
        ends = sorted(channel.a * float(count) + channel.b for count in counts)
        low, high = (end if math.isfinite(end) else None for end in ends)
        analog.append({"name": channel.name, "unit": channel.unit, "min": low, "max": high})
    status: list[dict[str, Any]] = [{"name": channel.name} for channel in config.status]
    for entry, own_name in zip([*analog, *status], record.names, strict=True):
        if own_name != entry["name"]:
            entry["own_name"] = own_name
    return {
        "station": config.station,
        "device": config.device,
        "revision": config.revision,
        "type": config.data_type.value,
        "samples": len(record),
        "start": iso(config.start_ns, config.time_code, config.nanosecond_stamps),
        "trigger": iso(config.trigger_ns, config.time_code, config.nanosecond_stamps),
        "duration": int(record.times_ns[-1]) / 1e9,
        "frequency": config.frequency_hz,
        "rates": [{"hz": rate.hz, "end_sample": rate.end_sample} for rate in config.rates],
        **clock_fields(config),
        "missing_values": int(record.missing.sum()),
        "analog": analog,
        "status": status,
        "warnings": list(record.warnings),
    }


def _tables(facts: dict[str, Any], record: "Record") -> list[_Table]:
    config, status_names = record.config, record.names[len(record.config.analog) :]
    rates = list(dict.fromkeys(rate.hz for rate in config.rates))
    rate = f"{len(rates)} rates, {min(rates):.7g} to {max(rates):.7g} Hz"
    if len(rates) == 1:
        rate = f"{rates[0]:.10g} Hz" if rates[0] else "no steady rate"
    clock = [f"{key} {facts[key]}" for key in ("tmq_code", "leapsec") if facts[key] is not None]
    missing = f", {facts['missing_values']} values missing" if facts["missing_values"] else ""
    return [
        [
            ("Station", config.station),
            ("Device", config.device),
            ("Format", f"{config.revision}, {config.data_type}"),
            ("Start", facts["start"] + ("" if config.time_code else " (zone unknown)")),
            ("Trigger", facts["trigger"]),
            ("Samples", f"{len(record)} over {facts['duration']:.7g} s, {rate}{missing}"),
            ("Frequency", f"{config.frequency_hz:g} Hz" if config.frequency_hz else "unknown"),
            ("Clock", ", ".join(clock) or "quality unknown"),
        ],
        [("#", "Analog", "Min", "Max", "Unit", "Side")]
        + [
            (
                *(str(n), record.names[n - 1], _shown(span["min"]), _shown(span["max"]), c.unit),
                "primary" if c.is_primary else "secondary",
            )
            for n, (c, span) in enumerate(zip(config.analog, facts["analog"], strict=True), 1)
        ],
        [("#", "Status", "Starts", "Changes")]
        + [
            (str(n), name, str(int(states[0])), str(int((states[1:] != states[:-1]).sum())))
            for n, (name, states) in enumerate(zip(status_names, record.status.T, strict=True), 1)
        ],
    ]


def _shown(value: float | None) -> str:
    return "-" if value is None else f"{value:.6g}"
