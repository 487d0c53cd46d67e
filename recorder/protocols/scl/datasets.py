"""A dataset's values as channels, with their names, units and scales."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import get_args

from recorder.protocols.goose.message import Kind
from recorder.protocols.goose.points import Point
from recorder.protocols.scl.model import SvBlock, SvChannel
from recorder.protocols.scl.templates import Attribute, Node, Path, Templates, Undescribed
from recorder.protocols.sv.values import Format

#: The size of one count in 9-2LE and IEC 61869-9, by unit.
STANDARD_SCALES = {"A": 0.001, "V": 0.01}

_LONGEST_NAME = 64
_UNIT_OF_CLASS = {"TCTR": "A", "TVTR": "V"}
_UNIT_OF_OBJECT = {"A": "A", "PhV": "V", "PNV": "V", "PPV": "V", "Hz": "Hz", "TotW": "W"}
_RATING = {"TCTR": "ARtg", "TVTR": "VRtg"}
#: Logical nodes whose names tell nothing without the engineer's description.
_GENERIC = ("GGIO", "GAPC")
_KINDS: dict[str, Kind] = {
    "BOOLEAN": "boolean",
    "Quality": "quality",
    **dict.fromkeys(("Dbpos", "Tcmd", "Check"), "position"),
    **dict.fromkeys(("Enum", "TrgOps", "OptFlds"), "number"),
}
# 9-2LE and IEC 61869-9 end the prefix with the phase: I01A, U01N.
_PHASE_IN_PREFIX = re.compile(r"(?:[IU](?:\d\d|nn)|^[IUV]|(?i:phs?))([ABCN])_?$|(L[123]|RES)_?$")
_PHASES = {"L1": "A", "L2": "B", "L3": "C", "RES": "N"}


def with_channels(
    block: SvBlock, attributes: Sequence[Attribute], types: Templates, phases: Mapping[str, str]
) -> SvBlock:
    """Add the dataset to a block. `phases` has those that the single-line diagram gives."""
    values = [each for each in attributes if each.basic_type != "Quality"]
    kinds = [each.basic_type or {"f": "FLOAT32"}.get(each.path[-1], "INT32") for each in values]
    formats = tuple(f"u{kind[:-1]}".lower() if kind[-1:] == "U" else kind.lower() for kind in kinds)
    quality = len(values) < len(attributes)
    paired = 2 * len(values) == len(attributes) and values == list(attributes[::2])
    if not formats or not set(formats) <= set(get_args(Format)) or (quality and not paired):
        raise Undescribed("its dataset is not all numbers, with a q after each or after none")
    of_node = _node_names(values)
    names = distinct([of_node[each.node] for each in values])
    channels = [
        _channel(name, each, types, sent, phases.get(f"{each.node.device}/{each.node.name}"))
        for name, each, sent in zip(names, values, formats, strict=True)
    ]
    is_le = "".join(each.unit for each in channels) == "AAAAVVVV"
    if is_le and not any(each.phase for each in channels):
        channels = [replace(c, phase=p) for c, p in zip(channels, "ABCNABCN", strict=True)]
    formats = formats if len(set(formats)) > 1 else formats[:1]
    return replace(block, channels=tuple(channels), format=formats, quality=quality)


def goose_points(attributes: Sequence[Attribute], types: Templates) -> tuple[Point, ...]:
    names = _node_names(attributes)
    return tuple(_point(names[each.node], each, types) for each in attributes)


def distinct(names: Sequence[str]) -> list[str]:
    """Return the names, with a number after each that an earlier one has."""
    found: dict[str, None] = {}
    uses: dict[str, int] = defaultdict(lambda: 1)
    for wanted in names:
        name = wanted
        while name in found:
            uses[wanted] += 1
            name = f"{wanted}_{uses[wanted]}"
        found[name] = None
    return list(found)


def _node_names(attributes: Sequence[Attribute]) -> dict[Node, str]:
    """A node goes by its own name, unless the dataset has that name in two logical devices."""
    devices = defaultdict(set)
    for each in attributes:
        devices[each.node.name].add(each.node.device)
    return {
        node: _plain(f"{node.device}/{node.name}" if len(devices[node.name]) > 1 else node.name)
        for node in (each.node for each in attributes)
    }


def _plain(name: str) -> str:
    return " ".join(name.split())[:_LONGEST_NAME].rstrip() or "unnamed"


def _channel(
    name: str, attribute: Attribute, types: Templates, sent: str, phase: str | None
) -> SvChannel:
    node, data_object = attribute.node, attribute.data_object[:1]
    unit, multiple = types.unit(node, *data_object)
    unit = unit or _UNIT_OF_CLASS.get(node.ln_class, "NONE")
    scale, offset = _scaling(node, data_object, types) if "int" in sent else (1.0, 0.0)
    if scale is None:
        # IEC 61869-9 devices may state the standard's scale as a multiplier alone.
        scale = STANDARD_SCALES.get(unit, 1.0) if multiple == 1 and sent == "int32" else 1.0
    if phase is None and (match := _PHASE_IN_PREFIX.search(node.prefix)):
        phase = match[1] or _PHASES[match[2]]
    return SvChannel(
        name,
        unit,
        _tidy(scale * multiple),
        _tidy(offset * multiple),
        phase or "",
        "" if node.element is None else " ".join(node.element.get("desc", "").split()),
        rating(node, _RATING.get(node.ln_class, ""), types),
        rating(node, "Rat", types),
    )


def rating(node: Node, name: str, types: Templates) -> float | None:
    """Return an analog setting in its plain SI unit, if it is there and makes sense."""
    try:
        value = types.number(node, name, "setMag", "f")
        if value is None and (value := types.number(node, name, "setMag", "i")) is not None:
            value *= _scaling(node, (name,), types)[0] or 1
    except Undescribed:
        return None
    return _tidy(value * types.unit(node, name)[1]) if value and value > 0 else None


def _scaling(node: Node, data_object: Path, types: Templates) -> tuple[float | None, float]:
    scale = types.number(node, *data_object, "sVC", "scaleFactor")
    return scale or None, types.number(node, *data_object, "sVC", "offset") or 0.0


def _tidy(number: float) -> float:
    return float(f"{number:.12g}")


def _point(node_name: str, attribute: Attribute, types: Templates) -> Point:
    node, path, basic_type = attribute.node, attribute.path, attribute.basic_type
    kind: Kind | None = None
    # Where a position is declared as some enumeration, only the wire tells how it is sent.
    if basic_type is not None and (basic_type, path[-2:]) != ("Enum", ("Pos", "stVal")):
        is_number = basic_type.startswith(("INT", "FLOAT"))
        kind = _KINDS.get(basic_type, "number" if is_number else "other")
    shown = path[:-1] if path[-1] in ("stVal", "q", "f") else path
    name = ".".join((node_name, *shown))
    if node.ln_class in _GENERIC and kind not in ("quality", "other"):
        name = f"{name} {node.description(path[0])}"
    name = _plain(name)
    if kind != "number" or len(path) < 3 or path[-1] not in ("i", "f"):
        return Point(name, kind)
    # A measured value lies at OBJECT.mag.f, and a vector's parts at OBJECT.cVal.mag.f.
    in_vector = path[-3] in ("cVal", "instCVal")
    owner, is_angle = path[: -3 if in_vector else -2], path[-2] == "ang"
    unit, multiple = ("deg", 1.0) if is_angle else types.unit(node, *owner)
    scale, offset = 1.0, 0.0
    if path[-1] == "i":
        config = "angSVC" if is_angle else "magSVC" if in_vector else "sVC"
        scale = types.number(node, *owner, config, "scaleFactor") or 1.0
        offset = types.number(node, *owner, config, "offset") or 0.0
    unit = unit or _UNIT_OF_OBJECT.get(path[0], "NONE")
    return Point(name, kind, unit, _tidy(scale * multiple), _tidy(offset * multiple))
