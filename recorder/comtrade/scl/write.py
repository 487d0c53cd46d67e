"""A CFG as an IEC 61850 SCL file, after the PSRC sampled-data report (4.4 and Appendix B).

docs/scl-export.md lists the choices made where the report is silent or contradicts itself.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from recorder.comtrade.cfg import stamps
from recorder.comtrade.container.output import save
from recorder.comtrade.model import AnalogChannel, Config, DataType, StatusChannel, clock_fields
from recorder.comtrade.phases import Role, roles
from recorder.comtrade.record import Record
from recorder.comtrade.scl import templates
from recorder.comtrade.scl.document import NAMESPACE, encoded, xml_text
from recorder.comtrade.si_units import plain_unit

#: For the fields that the report gives no place. The number is the format's version.
_OWN = "urn:comtrade-recorder:cfg:1"
_FILE_TYPES = {DataType.ASCII: 0, DataType.BINARY: 1, DataType.BINARY32: 2, DataType.FLOAT32: 3}
_TRANSFORMERS = {"I": ("TCTR", "CTR", "ARtg"), "V": ("TVTR", "VTR", "VRtg")}
_PHASES = ("A", "B", "C", "N", "AB", "BC", "CA")
_INT32 = 2**31

#: Values by their path in a logical node, such as `AnVal.sVC.offset`.
_Values = Mapping[str, object]


@dataclass
class _Node:
    ln_class: str
    inst: str
    description: str = ""
    values: _Values = field(default_factory=dict)
    private: _Values = field(default_factory=dict)


@dataclass
class _Ied:
    name: str
    description: str
    device: str
    nodes: list[_Node] = field(default_factory=list)


def write_scl(record: Record, path: Path) -> list[Path]:
    return save(path, {path: [format_scl(record.config, int(record.times_ns[-1]))]})


def format_scl(config: Config, duration_ns: int) -> bytes:
    recorder = _Ied(_identifier(config.device, "Recorder"), config.device, "DR")
    transformers = _Ied(f"{recorder.name}_MU", "Instrument transformers", "MU")
    root = Element("SCL", xmlns=NAMESPACE, version="2007", revision="B")
    root.set("xmlns:cfg", _OWN)
    _add(root, "Header", id=recorder.name, toolID="comtrade-recorder")
    station = _add(root, "Substation", name=_identifier(config.station, "Station"))
    station.set("desc", xml_text(config.station))
    recorder.nodes.append(_recorder(config, duration_ns))
    _link(station, recorder, recorder.nodes[0])
    diagram = _Diagram(_add(station, "VoltageLevel", name="Level"))

    counts: Counter[str] = Counter()
    for n, (channel, role) in enumerate(zip(config.analog, roles(config.analog), strict=True), 1):
        recorder.nodes.append(_analog(n, channel, config))
        place = diagram.place(channel, role)
        if role.quantity:
            ln_class, _, rating = _TRANSFORMERS[role.quantity]
            counts[ln_class] += 1
            values = {
                f"{rating}.setMag.f": channel.primary,
                "Rat.setMag.f": channel.primary / channel.secondary,
                "HzRtg.setMag.f": config.frequency_hz or None,
            }
            transformers.nodes.append(_Node(ln_class, str(counts[ln_class]), channel.name, values))
            _link(place, transformers, transformers.nodes[-1])
        _link(place, recorder, recorder.nodes[-1])
    for n, status in enumerate(config.status, 1):
        recorder.nodes.append(_status(n, status, config))
        _link(diagram.bay(status.circuit), recorder, recorder.nodes[-1])

    ieds = [ied for ied in (recorder, transformers) if ied.nodes]
    root.extend(_ied(ied) for ied in ieds)
    classes = dict.fromkeys(node.ln_class for ied in ieds for node in ied.nodes)
    root.append(templates.templates(["LLN0", "LPHD", *classes], len(config.rates)))
    return encoded(root)


class _Diagram:
    """A bay for each circuit, with a transformer for each set of phases."""

    def __init__(self, level: Element) -> None:
        self._level = level
        self._bays: dict[str, Element] = {}
        self._sets: dict[object, tuple[Element, set[str]]] = {}
        self._transformers = 0

    def bay(self, circuit: str) -> Element:
        if circuit not in self._bays:
            name = f"Bay{len(self._bays) + 1}"
            self._bays[circuit] = _add(self._level, "Bay", name=name, desc=circuit)
        return self._bays[circuit]

    def place(self, channel: AnalogChannel, role: Role) -> Element:
        bay = self.bay(channel.circuit)
        if role.quantity is None:
            return bay
        phase = role.phase if role.phase in _PHASES else "none"
        key = (channel.circuit, role.quantity, role.stem)
        if key not in self._sets or phase in self._sets[key][1]:
            self._transformers += 1
            kind = _TRANSFORMERS[role.quantity][1]
            name = f"{kind}{self._transformers}"
            self._sets[key] = (_add(bay, "ConductingEquipment", name=name, type=kind), set())
        equipment, phases = self._sets[key]
        phases.add(phase)
        return _add(equipment, "SubEquipment", name=phase, phase=phase)


def _link(place: Element, ied: _Ied, node: _Node) -> None:
    link = Element("LNode", iedName=ied.name, ldInst=ied.device, lnClass=node.ln_class)
    link.set("lnInst", node.inst)
    # The schema wants an element's logical nodes ahead of its other children.
    at = len(place)
    while at and place[at - 1].tag != "LNode":
        at -= 1
    place.insert(at, link)


def _recorder(config: Config, duration_ns: int) -> _Node:
    pre_ns = config.trigger_ns - config.start_ns
    values: dict[str, object] = {
        "RcdMade.stVal": True,
        "PreTmms.setVal": _int32(max(0, pre_ns) / 1e6),
        "PstTmms.setVal": _int32(max(0, duration_ns - pre_ns) / 1e6),
        "Ft.setVal": _FILE_TYPES[config.data_type],
        "TmMult.setMag.f": config.timemult,
        "RevYr.setVal": config.revision,
    }
    for n, rate in enumerate(config.rates, 1):
        hz, end = templates.rate_objects(n)
        values |= {f"{hz}.setMag.f": rate.hz, f"{end}.setVal": _int32(rate.end_sample)}
    private = {
        "start": stamps.iso(config.start_ns, config.time_code, config.nanosecond_stamps),
        "trigger": stamps.iso(config.trigger_ns, config.time_code, config.nanosecond_stamps),
        "lf": config.frequency_hz,
        **clock_fields(config),
    }
    return _Node("RDRE", "1", config.device, values, private)


def _channel(n: int, channel: AnalogChannel | StatusChannel, config: Config) -> dict[str, object]:
    utc_ns = min(
        config.trigger_ns - stamps.offset_ns(config.time_code), 253402300799 * stamps.SECOND
    )
    return {
        "ChNum.setVal": n,
        "ChTrg.stVal": channel.circuit.lower().endswith("_trig"),
        "ChTrg.t": stamps.iso(utc_ns),
    }


def _analog(n: int, channel: AnalogChannel, config: Config) -> _Node:
    ratio = channel.ratio_to(primary=True)
    a, b = channel.a * ratio, channel.b * ratio
    symbol, factor = plain_unit(channel.unit) or ("", 1.0)
    unit = templates.SYMBOLS.get(symbol, symbol)
    is_listed = unit in templates.UNITS
    low, high = sorted((a * channel.min + b, a * channel.max + b))
    values = {
        "AnVal.units.SIUnit": unit if is_listed else None,
        "AnVal.units.multiplier": templates.multiplier(factor) if is_listed else None,
        "AnVal.sVC.scaleFactor": a,
        "AnVal.sVC.offset": b,
        "AnVal.min.i": _int32(channel.min),
        "AnVal.min.f": low,
        "AnVal.max.i": _int32(channel.max),
        "AnVal.max.f": high,
        "AnSkew.setMag.f": channel.skew_us,
    }
    private = {
        **{"ph": channel.phase, "ccbm": channel.circuit, "uu": channel.unit},
        **{"a": channel.a, "b": channel.b},
        **{"primary": channel.primary, "secondary": channel.secondary},
        "PS": "P" if channel.is_primary else "S",
    }
    return _Node("RADR", str(n), channel.name, _channel(n, channel, config) | values, private)


def _status(n: int, channel: StatusChannel, config: Config) -> _Node:
    values = _channel(n, channel, config) | {"ActSt.setVal": channel.normal}
    private = {"ph": channel.phase, "ccbm": channel.circuit}
    return _Node("RBDR", str(n), channel.name, values, private)


def _ied(ied: _Ied) -> Element:
    element = Element("IED", name=ied.name, desc=xml_text(ied.description))
    server = _add(_add(element, "AccessPoint", name="AP1"), "Server")
    _add(server, "Authentication")
    device = _add(server, "LDevice", inst=ied.device)
    _add(device, "LN0", lnClass="LLN0", inst="", lnType=templates.TYPES.id("LLN0"))
    for node in (_Node("LPHD", "1"), *ied.nodes):
        ln = _add(device, "LN", lnClass=node.ln_class, inst=node.inst)
        ln.attrib |= {
            "lnType": templates.TYPES.id(node.ln_class),
            "desc": xml_text(node.description),
        }
        if node.private:
            private = _add(ln, "Private", type="comtrade-recorder")
            _add(private, "cfg:Fields", **dict(_spelled(node.private)))
        known: dict[tuple[str, ...], Element] = {(): ln}
        for path, value in _spelled(node.values):
            names = tuple(path.split("."))
            for depth in range(1, len(names) + 1):
                if names[:depth] not in known:
                    tag = "DOI" if depth == 1 else "DAI" if depth == len(names) else "SDI"
                    parent = known[names[: depth - 1]]
                    known[names[:depth]] = _add(parent, tag, name=names[depth - 1])
            SubElement(known[names], "Val").text = value
    return element


def _spelled(values: _Values) -> Iterator[tuple[str, str]]:
    for name, value in values.items():
        if isinstance(value, bool):
            yield name, str(value).lower()
        elif isinstance(value, float):
            if math.isfinite(value):
                yield name, f"{value:.15g}"
        elif value is not None:
            yield name, str(value)


def _int32(value: float) -> int | None:
    return round(value) if -_INT32 <= round(value) < _INT32 else None


def _add(parent: Element, tag: str, /, **attributes: str) -> Element:
    return SubElement(parent, tag, {name: xml_text(value) for name, value in attributes.items()})


def _identifier(text: str, otherwise: str) -> str:
    """Return a name that every edition takes for an IED, with room for a suffix."""
    name = re.sub(r"[^0-9A-Za-z]+", "_", text).strip("_")
    if not name or name == "None":
        return otherwise
    return (name if name[0].isalpha() else f"{otherwise}_{name}")[:28]
