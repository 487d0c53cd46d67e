"""`recorder test-triggers`."""

import json
import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from recorder.cli import formats
from recorder.cli.printing import printable
from recorder.cli.run import ConfigPath, load_settings
from recorder.cli.secrets import load_with_secrets
from recorder.cli.terminal import AsJson, argument, duration_ns, option, reading, warn
from recorder.core.errors import RecorderError, UsageError
from recorder.core.units import parse_quantity

if TYPE_CHECKING:
    from recorder.commissioning.trial.model import Fault
    from recorder.commissioning.trial.playing import Input, Outcome
    from recorder.commissioning.trial.verdicts import Verdict
    from recorder.config.model import Settings

Text = str | None

_LONGEST_S = 60
_WORDS = {
    "fires": "FIRES",
    "does_not_fire": "would not fire",
    "true_from_start": "TRUE FROM THE START",
    "partly_tested": "PARTLY TESTED",
    "not_tested": "NOT TESTED",
}


def trial(
    config: ConfigPath,
    files: Annotated[
        list[Path] | None, argument("[FILE...]", "A record or a capture. Else a fault is modelled.")
    ] = None,
    sources: Annotated[
        Text, option("--source NAMES", "Feed only these, with commas between.")
    ] = None,
    line: Annotated[Text, option("--line NAME", "Feed only the channels of this line.")] = None,
    wishes: Annotated[
        list[str] | None,
        option("--map SLOT=CHANNEL", "Of a record, as in IA=3 or relay.Trip=2. Repeatable."),
    ] = None,
    as_record: Annotated[
        bool, option("--as-record", "Match a capture's channels as a record's, whatever its svID.")
    ] = False,
    kind: Annotated[Text, option("--type TYPE", "Such as B-C or A-B-C. [default: A-G]")] = None,
    current: Annotated[Text, option("--current AMPS", "Primary RMS. [default: 5kA]")] = None,
    sag: Annotated[Text, option("--sag SHARE", "The voltage lost. [default: 50%]")] = None,
    duration: Annotated[Text, option("--duration TIME", "Of the fault. [default: 100ms]")] = None,
    load: Annotated[Text, option("--load AMPS", "Before the fault. [default: 100A]")] = None,
    voltage: Annotated[
        Text, option("--voltage VOLTS", "Between phases. [default: from CONFIG]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Play a fault through the triggers, and say which would fire. Stores and sends nothing."""
    from dataclasses import asdict

    from recorder.commissioning.trial import inputs, verdicts
    from recorder.commissioning.trial.playing import play

    if "" in (sources, line, kind, current, sag, duration, load, voltage):
        raise UsageError("an option is empty. Give it a value, or leave it out.")
    if files and any((kind, current, sag, duration, load, voltage)):
        raise UsageError(f"{files[0]}: give a file, or the options of a modelled fault, not both.")
    if wishes and not files:
        raise UsageError("--map: it chooses among a record's channels. Give a record.")
    site = load_with_secrets(config, load_settings, only_checking=True)
    if not site.triggers:
        raise UsageError(f"{config}: there are no triggers to test. Add one under `triggers`.")
    chosen = (
        [_known("--source", n.strip(), site.sources) for n in sources.split(",")] if sources else []
    )
    while any(name in site.computed_from() for name in chosen):
        chosen = [site.computed_from().get(name, name) for name in chosen]
    line = line and _known("--line", line, site.lines)
    with _no_log():
        if files:
            given = _from_files(site, files, chosen, line, wishes or [], as_record)
        else:
            fault = _fault(kind, current, sag, duration, load, voltage)
            given = inputs.from_model(site, fault, chosen, line)
        outcome = play(given.settings, given.capture)
        found = verdicts.verdicts(site, given, outcome)
    events = verdicts.events(given, outcome)
    notes = [*given.notes, *_alarms(site, outcome)]
    if as_json:
        answer = {"input": given.about, "notes": notes, "triggers": list(map(asdict, found))}
        print(json.dumps(answer | {"events": events}, indent=2))
    else:
        print("\n".join(map(printable, _lines(given.about, notes, found, events))))
    if all(each.result == "not_tested" for each in found):
        remedy = "Use --map, or give a capture of the site." if files else "Give a capture."
        remedy = "For a capture of another site, add --as-record." if given.capture else remedy
        raise RecorderError(f"No trigger was tested. {remedy}")


@contextmanager
def _no_log() -> Iterator[None]:
    """The input is played several times, and the report has what the log would say."""
    log = logging.getLogger("recorder")
    before = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(before)


def _known(flag: str, name: str, names: Collection[str]) -> str:
    if name not in names:
        raise UsageError(f'{flag}: there is no "{name}". There are: {", ".join(names) or "none"}.')
    return name


def _fault(kind: Text, amps: Text, sag: Text, duration: Text, load: Text, volts: Text) -> "Fault":
    from recorder.commissioning.trial.model import Fault, parse_type

    with reading("--type"):
        phases, earthed = parse_type(kind or "A-G")
    if not 0 < (duration_s := duration_ns("--duration", duration or "100 ms") / 1e9) <= _LONGEST_S:
        raise UsageError(f"--duration: give up to {_LONGEST_S} s, with its unit, such as 100ms.")
    return Fault(
        phases,
        earthed,
        _amount("--current", amps or "5 kA", "A", 0, 1e6),
        _amount("--sag", sag or "50 %", "%", 0, 100) / 100,
        duration_s,
        _amount("--load", load or "100 A", "A", 0, 1e6),
        _amount("--voltage", volts, "V", 1, 2e6) if volts else None,
    )


def _amount(flag: str, typed: str, unit: str, least: float, most: float) -> float:
    with reading(flag):
        value = parse_quantity(typed).to(unit)
        if value is None or not least <= value <= most:
            raise ValueError(f"give from {least:.0f} to {most:.0f} {unit}")
    return value


def _from_files(
    site: "Settings",
    files: list[Path],
    chosen: list[str],
    line: Text,
    wishes: list[str],
    as_record: bool,
) -> "Input":
    from recorder import comtrade
    from recorder.cli.replay import record_of
    from recorder.commissioning.trial import inputs

    if pipe := next((path for path in files if path.is_fifo() or path.is_char_device()), None):
        raise UsageError(f"{pipe}: the input is read several times, so save it to a file first.")
    if formats.are_one_capture(files) and not as_record:
        if wishes or line:
            raise UsageError(f"{files[0]}: --map and --line need --as-record with a capture.")
        return inputs.from_capture(site, files, chosen)
    with record_of(files) as path:
        record = comtrade.read(path)
    warn(record.warnings)
    return inputs.from_record(site, record, files[0], chosen, line, wishes)


def _alarms(site: "Settings", outcome: "Outcome") -> list[str]:
    """Return what the sources said of the input, such as which other streams a capture has."""
    return [text for key, text in outcome.alarms.items() if key.partition(".")[0] in site.sources]


def _lines(
    about: str, notes: list[str], found: list["Verdict"], events: list[dict[str, Any]]
) -> list[str]:
    from recorder.commissioning.wording import some
    from recorder.comtrade.errors import counted

    lines = [f"Played {about}.", *(f"  {note}" for note in notes), ""]
    for each in found:
        words = _WORDS[each.result]
        words += "" if each.time is None else f" at {each.time:.4f} s"
        words += f" on {some(each.channels)}" if each.channels else ""
        words += ", so it cannot fire" * (each.result == "true_from_start")
        words += ", and did not fire on the rest" * (each.result == "partly_tested")
        lines.append(f"{each.trigger}{'' if each.records else ' (only an input)'}: {words}")
        if each.extreme is not None and each.threshold is not None:
            has_share = each.threshold and each.unit not in ("Hz", "%")
            per_cent = float(f"{100 * each.extreme / each.threshold:.4g}") if has_share else 0
            share = f"{per_cent:g} % of" if has_share else "against"
            lines.append(
                f"  {each.extreme_channel} reached {each.extreme:g} {each.unit}, {share} the "
                f"threshold of {each.threshold:g} {each.unit}."
            )
        if each.hold and each.past:
            lines.append(
                f"  It was past for {1000 * each.past:.0f} ms; `for` is {1000 * each.hold:g} ms."
            )
        lines += [f"  Not tested: {why}." for why in each.untested]
    times = some([f"{event['time']:.4f} s" for event in events])
    made = f"{counted(len(events), 'event')}, at {times}" if events else "no event"
    return [*lines, "", f"From this input the recorder would record {made}."]
