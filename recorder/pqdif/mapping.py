"""The mapping file of the PSRC report's Appendix A: reading it, applying it, and a draft of it."""

import math
import re
from collections.abc import Collection as Names
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError
from xml.sax.saxutils import quoteattr

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from recorder.comtrade.cfg.read import real
from recorder.comtrade.cfg.write import number
from recorder.comtrade.container.parts import whole_file
from recorder.comtrade.errors import ComtradeError, listed, quoted
from recorder.comtrade.limits import check_bytes
from recorder.comtrade.model import AnalogChannel, Config
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record
from recorder.comtrade.scl.document import xml_text
from recorder.comtrade.text import decode
from recorder.pqdif import ids, labels
from recorder.pqdif.quantities import QUANTITY_UNITS, Description, describe, pqdif_unit

_MOST_BYTES = 16 << 20
_ROOT = "comtrade_to_pqdif"
# Each attribute that is a choice, with the field that it sets.
_CHOICES: dict[str, tuple[str, Names[str]]] = {
    "PHASE": ("phase", ("A", "B", "C", "N", *ids.PHASES)),
    "QUANTITYMEASURED": ("quantity", ids.QUANTITIES),
    "CHARACTERISTIC": ("characteristic", ids.CHARACTERISTICS),
    "QUANTITYTYPE": ("quantity_type", ids.TIMED_TYPES),
    "VALUETYPE": ("value_type", [name for name in ids.VALUE_TYPES if name != "TIME"]),
}
_CHANNEL_ATTRIBUTES = ("NUMBER", "NAME", *_CHOICES, "UNITS", "NOMINAL", "SCALE", "RMSWAVES")
_GENERAL_ATTRIBUTES = ("NUMCHAN", "SYSFREQ", "DATEFORMAT")
#: As the report prints them.
_MISPRINTS = {"SOS1": "S0S1", "YBIONLOW": "YBINLOW"}


@dataclass(frozen=True)
class Mapping:
    """`channels` has the fields of `Description` that the file sets, by channel number."""

    path: Path
    channels: dict[int, dict[str, Any]]
    declared: int | None = None
    frequency_hz: float | None = None
    day_first: bool | None = None


def read_mapping(path: Path) -> Mapping:
    with failures_of(path):
        file = whole_file(path)
        check_bytes(file.size, _MOST_BYTES, "a mapping file", path)
        channels: dict[int, dict[str, Any]] = {}
        general: dict[str, str] = {}
        for element in _document(decode(file.read()).text).iter():
            if (tag := element.tag.lower()) == "general":
                general = _attributes(element, _GENERAL_ATTRIBUTES, "general")
            elif tag == "channel":
                n, fields = _channel(element)
                if channels.setdefault(n, fields) is not fields:
                    raise ComtradeError(f"channel {n} is given twice; remove one")
            elif tag not in (_ROOT, "directory"):
                raise ComtradeError(f"{quoted(element.tag)} is neither general nor Channel")
        if not channels:
            raise ComtradeError("it maps no channel. --draft-map writes a file to start from")
        order = re.sub(r"[^A-Z]", "", general.get("DATEFORMAT", "").upper())
        if order and not re.fullmatch(r"(MMDD|DDMM)YY(YY)?", order):
            raise ComtradeError("general: dateformat must be MMDDYYYY or DDMMYYYY")
        declared, hz = (_number(general, name, "general") for name in ("NUMCHAN", "SYSFREQ"))
        if hz is not None and hz < 0:
            raise ComtradeError("general: sysfreq must be above 0")
        count = None if declared is None else int(declared)
        return Mapping(path, channels, count, hz, order.startswith("DD") if order else None)


def _document(text: str) -> Element:
    """Parse the XML, also as the report prints it: with curled quotes, and never closed."""
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda head: "\n" * head[0].count("\n"), text)
    text = text.rstrip("\x1a\0 \t\r\n")
    if not text:
        raise ComtradeError("it is empty. --draft-map writes a file to start from")
    mended = re.sub(r"(=\s*)[“”„]([^“”„\"<]*)[“”\"]", r'\1"\2"', text).replace("\xa0", " ")
    if not re.search(rf"</{_ROOT}", mended, re.IGNORECASE):
        mended += f"</{_ROOT}>"
    line = None
    for attempt in (text, mended):
        try:
            root: Element = fromstring(attempt, forbid_dtd=True)
        except DefusedXmlException:
            raise ComtradeError("a mapping file may not have a DOCTYPE; remove it") from None
        except ParseError as error:
            line = error.position[0]
        else:
            if root.tag.lower() != _ROOT:
                raise ComtradeError(f"not a mapping file: it must start with <{_ROOT}>")
            return root
    raise ComtradeError("not valid XML. Check the quotes, and write & as &amp;", line=line)


def _attributes(element: Element, allowed: Names[str], where: str) -> dict[str, str]:
    given = {name.upper(): value.strip() for name, value in element.attrib.items()}
    for name in given:
        if name not in allowed:
            raise ComtradeError(f"{where}: no attribute is called {_with_hint(name, allowed)}")
    return {name: value for name, value in given.items() if value}


def _with_hint(word: str, allowed: Names[str]) -> str:
    if len(allowed) <= 20:
        return f"{quoted(word)}. Use one of {' '.join(allowed)}"
    near = get_close_matches(word[:40], allowed, 3, 0)
    return f"{quoted(word)}. The nearest are {' '.join(near)}"


def _number(given: dict[str, str], name: str, where: str) -> float | None:
    value = real(given[name]) if name in given else None
    if name in given and value is None:
        raise ComtradeError(f"{where}: {name} is {quoted(given[name])}. Write it like 1000 or 0.5")
    return value


def _channel(element: Element) -> tuple[int, dict[str, Any]]:
    stated = next((v.strip() for k, v in element.attrib.items() if k.upper() == "NUMBER"), "")
    if not re.fullmatch(r"0*[1-9][0-9]{0,6}", stated):
        raise ComtradeError(f"a Channel needs its number in the CFG, from 1, not {quoted(stated)}")
    where = f"channel {int(stated)}"
    given = _attributes(element, _CHANNEL_ATTRIBUTES, where)
    fields: dict[str, Any] = {"name": given.get("NAME")}
    for attribute, (name, allowed) in _CHOICES.items():
        word = given.get(attribute, "").upper()
        word = _MISPRINTS.get(word, word)
        if word and word not in allowed:
            raise ComtradeError(f"{where}: {attribute} cannot be {_with_hint(word, allowed)}")
        fields[name] = (labels.phase_name(word) if name == "phase" else word) or None
    if "UNITS" in given:
        unit, factor = pqdif_unit(given["UNITS"]) or (None, None)
        if factor != 1:
            raise ComtradeError(
                f"{where}: UNITS cannot be {quoted(given['UNITS'])}. Give a unit with no prefix, "
                "such as V, A, W or Hz, and put the prefix in SCALE"
            )
        fields["unit"] = unit
    fields["nominal"], fields["scale"] = (_number(given, n, where) for n in ("NOMINAL", "SCALE"))
    if fields["scale"] == 0:
        raise ComtradeError(f"{where}: a SCALE of 0 would erase the channel")
    if given.get("RMSWAVES", "0") not in ("0", "1"):
        raise ComtradeError(f"{where}: RMSWAVES must be 0 or 1")
    fields["rms_waves"] = given.get("RMSWAVES") == "1"
    return int(stated), {name: value for name, value in fields.items() if value is not None}


def apply(mapping: Mapping, record: Record) -> tuple[Record, list[Description]]:
    """Return the record with the mapping's channels, names and scales, and what they measure."""
    config, notes = record.config, []
    analog = len(config.analog)
    if (last := max(mapping.channels)) > analog + len(config.status):
        cause = f"channel {last}: the record has {analog} analog and {len(config.status)} status"
        raise ComtradeError(f"{cause} channels. `recorder info` lists them", mapping.path)
    if mapping.declared not in (None, len(mapping.channels)):
        notes.append(
            f"{mapping.path.name}: numchan is {mapping.declared}, but it lists "
            f"{len(mapping.channels)} channels; those are converted"
        )
    columns = [n - 1 for n in sorted(mapping.channels) if n <= analog]
    if unlisted := [c.name for n, c in enumerate(config.analog, 1) if n not in mapping.channels]:
        notes.append(f"left out, since {mapping.path.name} does not list them: {listed(unlisted)}")
    plain = describe(config.analog)
    described = [_overridden(plain[n], mapping.channels[n + 1]) for n in columns]
    config = replace(
        config,
        frequency_hz=mapping.frequency_hz or config.frequency_hz,
        analog=tuple(
            _relabelled(config.analog[n], plain[n], each)
            for n, each in zip(columns, described, strict=True)
        ),
        status=tuple(
            replace(channel, name=mapping.channels.get(n, {}).get("name", channel.name))
            for n, channel in enumerate(config.status, analog + 1)
        ),
    )
    tables = {"raw": record.raw[:, columns], "missing": record.missing[:, columns]}
    return replace(record, config=config, warnings=(*record.warnings, *notes), **tables), described  # type: ignore[arg-type]


def _overridden(plain: Description, fields: dict[str, Any]) -> Description:
    described = replace(plain, doubt="", **fields)
    units = QUANTITY_UNITS.get(described.quantity)
    # A per-unit voltage stays per-unit unless a scale takes it to volts.
    is_open = plain.unit == "NONE" or (plain.unit == "pu" and described.scale != 1)
    is_other = plain.quantity not in ("NONE", described.quantity) and plain.unit != "pu"
    if "unit" not in fields and units and (is_open or is_other):
        return replace(described, unit=units[0])
    return described


def _relabelled(channel: AnalogChannel, plain: Description, now: Description) -> AnalogChannel:
    channel = replace(channel, name=now.name)
    if now.phase != plain.phase:
        channel = replace(channel, phase=labels.phase_field(now.phase, now.quantity))
    if now.unit == plain.unit and math.isclose(now.scale, plain.scale):
        return channel
    return replace(channel, unit=now.unit, a=channel.a * now.scale, b=channel.b * now.scale)


def draft(config: Config) -> str:
    """Return a mapping file that changes nothing, with a comment on each unclear channel."""
    frequency = f' sysfreq="{number(config.frequency_hz)}"' if config.frequency_hz else ""
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f"<{_ROOT}>",
        "  <!-- Delete a Channel to leave it out. Status channels are always carried.",
        f"       PHASE: {' '.join(_CHOICES['PHASE'][1])}",
        "       QUANTITYMEASURED: NONE VOLTAGE CURRENT POWER ENERGY TEMPERATURE PRESSURE ...",
        "       CHARACTERISTIC: INSTANTANEOUS RMS PEAK FREQUENCY TOTALTHD P Q S ...",
        f"       QUANTITYTYPE: {' '.join(ids.TIMED_TYPES)}",
        "       VALUETYPE: VALUE MINIMUM MAXIMUM AVERAGE PHASEANGLE ...",
        "       SCALE takes the CFG's unit to the plain one: 1000 for kV.",
        '       Optional: UNITS="V" NOMINAL="63500" RMSWAVES="1" -->',
        f'  <general numchan="{len(config.analog)}"{frequency}/>',
    ]
    for n, each in enumerate(describe(config.analog), 1):
        if each.doubt:
            lines.append(f"  <!-- Check channel {n}: the CFG does not give its {each.doubt}. -->")
        choices = " ".join(f'{key}="{getattr(each, name)}"' for key, (name, _) in _CHOICES.items())
        name = quoteattr(xml_text(each.name))
        lines.append(
            f'  <Channel number="{n}" NAME={name} {choices} SCALE="{number(each.scale)}"/>'
        )
    return "\n".join([*lines, f"</{_ROOT}>", ""])
