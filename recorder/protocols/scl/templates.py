"""The data model: what a dataset member is made of, and the values configured for it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from recorder.protocols.goose.message import DEEPEST_NESTING
from recorder.protocols.scl.document import SclError

#: A frame has room for fewer than 500 values.
MOST_ATTRIBUTES = 2000
_MOST_STEPS = 5_000_000

Path = tuple[str, ...]

_POWERS = {"n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9, "T": 12}


class Undescribed(Exception):
    """One dataset cannot be made out. The rest of the file still can."""


@dataclass(frozen=True)
class Node:
    """A logical node. `element` is None where the dataset names one that the IED lacks."""

    device: str
    prefix: str
    ln_class: str
    inst: str
    type_id: str | None
    element: Element | None

    @property
    def name(self) -> str:
        return self.prefix + self.ln_class + self.inst

    def description(self, data_object: str) -> str:
        """Return what the engineer called a data object, on one line."""
        found = _instance(self.element, [data_object])
        text = "" if found is None else found.get("desc") or _value(_instance(found, ["d"]))
        return " ".join((text or "").split())


@dataclass(frozen=True)
class Attribute:
    """One value on the wire. `basic_type` is None where the file does not give it."""

    node: Node
    #: The data object that the member names, and the way from the node down to the value.
    data_object: Path
    path: Path
    basic_type: str | None


class Templates:
    def __init__(self) -> None:
        self._types: dict[tuple[str, str | None], dict[str, Element]] = {}
        self._enums: dict[str | None, dict[str | None, str]] = {}
        self._steps = 0

    def add(self, section: Element) -> None:
        for kind in section:
            if kind.tag == "EnumType":
                self._enums[kind.get("id")] = {v.get("ord"): v.text or "" for v in kind}
            else:
                parts = (part for part in kind if part.tag in ("DO", "SDO", "DA", "BDA"))
                self._types[kind.tag, kind.get("id")] = {p.get("name", ""): p for p in parts}

    def attributes(self, members: Sequence[tuple[Node, Element]]) -> list[Attribute]:
        """Lay a dataset's FCDAs flat, in the order of the wire."""
        found: list[Attribute] = []
        limit = self._steps + 20 * MOST_ATTRIBUTES
        for node, fcda in members:
            data_object = tuple(fcda.get("doName", "").split("."))
            path = data_object + tuple(filter(None, fcda.get("daName", "").split(".")))
            declared = self._declared(node, path)
            if declared is None and path == data_object:
                raise Undescribed(f"the type of {node.name}.{'.'.join(path)} is not in the file")
            whole = "(" not in path[-1] and fcda.get("ix") is None
            for leaf, basic_type in self._leaves(declared, path, fcda.get("fc"), whole):
                if basic_type != "Struct":
                    found.append(Attribute(node, data_object, leaf, basic_type))
                if len(found) > MOST_ATTRIBUTES or self._steps > limit:
                    raise Undescribed(f"its dataset has over {MOST_ATTRIBUTES} values")
        if self._steps > _MOST_STEPS:
            raise SclError("its datasets are too many. Export only the IEDs to be recorded")
        return found

    def setting(self, node: Node, *path: str) -> str | None:
        """Return a configured value: the instance's, else the type's."""
        declared = self._declared(node, path)
        text = _value(_instance(node.element, path)) or _value(declared)
        if declared is not None and declared.get("bType") == "Enum":  # some tools write the ordinal
            return self._enums.get(declared.get("type"), {}).get(text, text)
        return text

    def number(self, node: Node, *path: str) -> float | None:
        text = self.setting(node, *path)
        if text is not None and (value := to_number(text)) is None:
            where = f"{node.name}.{'.'.join(path)}"
            raise Undescribed(f'{where} is "{text[:32]}", which is not a number')
        return None if text is None else value

    def unit(self, node: Node, *path: str) -> tuple[str | None, float]:
        """Return the SI unit of a data object, and how many of it the object counts in."""
        multiplier = self.setting(node, *path, "units", "multiplier")
        return self.setting(node, *path, "units", "SIUnit") or None, factor(multiplier)

    def _declared(self, node: Node, path: Sequence[str]) -> Element | None:
        parts, found = self._types.get(("LNodeType", node.type_id), {}), None
        for name in path:
            if (found := parts.get(name.partition("(")[0])) is None:
                return None
            parts = self._parts(found) or {}
        return found

    def _parts(self, declared: Element) -> dict[str, Element] | None:
        kind = "DOType" if declared.tag in ("DO", "SDO") else "DAType"
        return self._types.get((kind, declared.get("type")))

    def _leaves(
        self, declared: Element | None, path: Path, fc: str | None, whole: bool = True
    ) -> Iterator[tuple[Path, str | None]]:
        """Yield each value, and each structure too, so that empty ones count against the limit."""
        self._steps += 1
        if len(path) > DEEPEST_NESTING:
            raise Undescribed("a type of its dataset holds itself")
        if declared is None:
            yield path, {"q": "Quality", "t": "Timestamp"}.get(path[-1])
        elif whole and (count := to_number(declared.get("count"))):
            for n in range(int(count)):
                yield from self._leaves(declared, (*path[:-1], f"{path[-1]}({n})"), fc, False)
        elif (basic_type := declared.get("bType", "Struct")) != "Struct":
            # Edition 1 tools declare a position as an enumeration, but it is sent as two bits.
            is_position = basic_type == "Enum" and declared.get("type") == "Dbpos"
            yield path, "Dbpos" if is_position else basic_type
        elif (parts := self._parts(declared)) is None:
            raise Undescribed(f'the type "{declared.get("type")}" is not in the file')
        else:
            self._steps += len(parts) // 8
            yield path, "Struct"
            for name, part in parts.items():
                if part.tag != "DA" or part.get("fc") == fc:
                    yield from self._leaves(part, (*path, name), fc)


def factor(multiplier: str | None) -> float:
    """Return what a multiplier stands for, given as a prefix or as its power of ten."""
    text = multiplier or ""
    return 10.0 ** (int(text) if re.fullmatch(r"-?\d\d?", text) else _POWERS.get(text, 0))


def to_number(text: str | None) -> float | None:
    try:
        value = float(text or "")
    except ValueError:
        return None
    return value if math.isfinite(value) and abs(value) < 1e30 else None


def _instance(element: Element | None, path: Sequence[str]) -> Element | None:
    for name in path:
        if element is None:
            break
        parts = (part for part in element if part.tag in ("DOI", "SDI", "DAI"))
        element = next((part for part in parts if part.get("name") == name), None)
    return element


def _value(element: Element | None) -> str | None:
    return None if element is None else (element.findtext("Val") or "").strip() or None
