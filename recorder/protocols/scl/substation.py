"""Finds the control blocks of a file, and joins each to its address and its dataset."""

import gc
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any
from xml.etree.ElementTree import Element

from recorder.protocols.scl.datasets import goose_points, rating, with_channels
from recorder.protocols.scl.document import SclError, sections
from recorder.protocols.scl.model import Address, GooseBlock, Substation, SvBlock
from recorder.protocols.scl.templates import (
    Attribute,
    Node,
    Templates,
    Undescribed,
    factor,
    to_number,
)

MOST_BLOCKS = 50_000


@dataclass(frozen=True)
class _Control:
    """A control block, and all of its IED that must be kept until the templates have been read."""

    ied: str
    device: str
    #: The logical device's name on the wire.
    device_name: str
    element: Element
    members: list[tuple[Node, Element]]


def parse(data: bytes) -> Substation:
    # The tree has no cycles, and searching it for them would take two thirds of the time.
    reader, collecting = _Reader(), gc.isenabled()
    gc.disable()
    try:
        for section in sections(data):
            reader.read(section)
        return reader.substation()
    finally:
        if collecting:
            gc.enable()


class _Reader:
    def __init__(self) -> None:
        self._types = Templates()
        self._controls: list[_Control] = []
        self._addresses: dict[tuple[str | None, ...], Address] = {}
        self._phases: dict[str | None, dict[str, str]] = {}
        self._name: str | None = None
        self._frequencies: Counter[float | None] = Counter()
        self._voltages: set[float] = set()

    def read(self, section: Element) -> None:
        if section.tag == "IED":
            self._controls += _controls(section)
            if len(self._controls) > MOST_BLOCKS:
                raise SclError(f"has over {MOST_BLOCKS} streams. Export only those to be recorded")
        elif section.tag == "DataTypeTemplates":
            self._types.add(section)
        elif section.tag == "Substation":
            self._read_diagram(section)
        elif section.tag == "Communication":
            for point in section.iterfind("SubNetwork/ConnectedAP"):
                for block in point:
                    key = (point.get("iedName"), block.get("ldInst"), block.get("cbName"))
                    self._addresses.setdefault(key, _address(block))

    def substation(self) -> Substation:
        sampled = [self._sv(c) for c in self._controls if c.element.tag != "GSEControl"]
        goose = [self._goose(c) for c in self._controls if c.element.tag == "GSEControl"]
        stated = (hz for hz, _ in self._frequencies.most_common() if hz and 10 <= hz <= 1000)
        voltage_v = next(iter(self._voltages)) if len(self._voltages) == 1 else None
        return Substation(self._name, next(stated, None), voltage_v, tuple(sampled), tuple(goose))

    def _read_diagram(self, station: Element) -> None:
        self._name = self._name or station.get("name")
        for level in station.iterfind("VoltageLevel"):
            self._frequencies[to_number(level.get("nomFreq"))] += 1
            for voltage in level.iterfind("Voltage"):
                volts = (to_number(voltage.text) or 0) * factor(voltage.get("multiplier"))
                self._voltages.add(max(volts, 0))
        for part in station.iter("SubEquipment"):
            for node in part.iterfind("LNode") if part.get("phase") in tuple("ABCN") else ():
                device, *name = _key(node, "lnInst", node.get("ldInst", ""))
                phases = self._phases.setdefault(node.get("iedName"), {})
                phases[f"{device}/{''.join(name)}"] = part.get("phase", "")

    def _shared(self, control: _Control) -> dict[str, Any]:
        name = control.element.get("name", "")
        return {
            "ied": control.ied,
            "name": name,
            "address": self._addresses.get((control.ied, control.device, name), Address()),
            "conf_rev": _whole(control.element.get("confRev")),
        }

    def _attributes(self, control: _Control) -> list[Attribute]:
        if not control.members:
            raise Undescribed("it has no dataset")
        if not (attributes := self._types.attributes(control.members)):
            raise Undescribed("its dataset holds no values")
        return attributes

    def _sv(self, control: _Control) -> SvBlock:
        element = control.element
        rate, mode = _whole(element.get("smpRate")), element.get("smpMod", "SmpPerPeriod")
        # Edition 1 has no smpMod, and some of its tools count a second all the same.
        per_cycle = mode == "SmpPerPeriod" and rate is not None and rate < 1000
        block = SvBlock(
            **self._shared(control),
            identity=element.get("smvID", "").rstrip(),
            per_cycle=rate if per_cycle else None,
            per_second=None if per_cycle or mode == "SecPerSmp" else rate,
        )
        try:
            attributes, phases = self._attributes(control), self._phases.get(control.ied, {})
            self._frequencies[rating(attributes[0].node, "HzRtg", self._types)] += 1
            return with_channels(block, attributes, self._types, phases)
        except Undescribed as why:
            return replace(block, problem=str(why))

    def _goose(self, control: _Control) -> GooseBlock:
        reference = f"{control.device_name}/LLN0$GO${control.element.get('name', '')}"
        block = GooseBlock(**self._shared(control), identity=reference)
        try:
            return replace(block, points=goose_points(self._attributes(control), self._types))
        except Undescribed as why:
            return replace(block, problem=str(why))


def _controls(ied: Element) -> Iterator[_Control]:
    devices, name = ied.findall("AccessPoint/Server/LDevice"), ied.get("name", "")
    nodes: dict[tuple[str, ...], Element] = {}
    type_of_class: dict[str | None, set[str | None]] = {}
    for device in devices:
        for node in device:
            if node.tag in ("LN", "LN0"):
                nodes[_key(node, "inst", device.get("inst", ""))] = node
                type_of_class.setdefault(node.get("lnClass"), set()).add(node.get("lnType"))

    def member(fcda: Element, home: str) -> tuple[Node, Element]:
        key = _key(fcda, "lnInst", fcda.get("ldInst") or home)
        if (element := nodes.get(key)) is not None:
            return Node(*key, element.get("lnType"), element), fcda
        # The node is not there, but its type is certain if all of its class have the same.
        types = type_of_class.get(fcda.get("lnClass"), set())
        return Node(*key, next(iter(types)) if len(types) == 1 else None, None), fcda

    for device in devices:
        inst = device.get("inst", "")
        datasets = {each.get("name"): each for each in device.iterfind("LN0/DataSet")}
        resolved: dict[str | None, list[tuple[Node, Element]]] = {}
        for block in device.iterfind("LN0/*"):
            if block.tag in ("GSEControl", "SampledValueControl") and block.get("type") != "GSSE":
                if (dataset := block.get("datSet")) not in resolved:
                    fcdas = datasets[dataset].findall("FCDA") if dataset in datasets else []
                    resolved[dataset] = [member(fcda, inst) for fcda in fcdas]
                on_the_wire = device.get("ldName") or name + inst
                yield _Control(name, inst, on_the_wire, block, resolved[dataset])


def _key(element: Element, inst: str, device: str) -> tuple[str, str, str, str]:
    return device, element.get("prefix", ""), element.get("lnClass", ""), element.get(inst, "")


def _address(block: Element) -> Address:
    given = {p.get("type"): (p.text or "").strip() for p in block.iterfind("Address/P")}
    numbers = (
        int(text, 16) if re.fullmatch(r"(?i)(0x)?[0-9a-f]{1,4}", text) else None
        for text in (given.get("APPID", ""), given.get("VLAN-ID", ""))
    )
    return Address(given.get("MAC-Address") or None, *numbers)


def _whole(text: str | None) -> int | None:
    number = to_number(text)
    return int(number) if number is not None and 0 <= number < 2**32 else None
