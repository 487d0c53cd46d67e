"""What the values of a GOOSE dataset are called, and whether a message fits such a description."""

from collections.abc import Sequence
from dataclasses import dataclass

from recorder.protocols.goose.message import Kind, Value


@dataclass(frozen=True)
class Point:
    """One value, with structures laid flat. A quality is named after what it qualifies."""

    name: str
    #: None where only a message can tell.
    kind: Kind | None = None
    unit: str = "NONE"
    scale: float = 1.0
    offset: float = 0.0


def numbered(values: Sequence[Value]) -> list[Point]:
    """Name values by their places: `D2` is the second member, and `D2_1` the first part of it."""
    points = []
    for n, (path, kind, _) in enumerate(values):
        if kind == "quality" and len(path) > 1:
            path = path[:-1]
        elif kind == "quality" and n and values[n - 1].kind not in ("quality", "other"):
            path = values[n - 1].path[:1]
        points.append(Point("D" + "_".join(map(str, path)), kind))
    return points


def why_unfit(points: Sequence[Point], values: Sequence[Value]) -> str | None:
    """Say how a message differs from its description, if it does."""
    if len(points) != len(values):
        return f"{len(values)} values, not {len(points)}"
    for n, (point, value) in enumerate(zip(points, values, strict=True), 1):
        if point.kind not in (None, value.kind):
            return f"type {value.kind} for value {n} ({point.name}), not {point.kind}"
    return None


def qualities(points: Sequence[Point]) -> dict[int, int]:
    """Return the place of each value's quality: the one of its name, else one that follows it."""
    named = {point.name: n for n, point in enumerate(points) if point.kind == "quality"}
    found = {}
    for n, point in enumerate(points):
        ends = [at for at, letter in enumerate(f"{point.name} ") if letter in "._ ("]
        stems = [stem for at in ends if (stem := point.name[:at]) in named]
        if stems and point.kind != "quality":
            found[n] = named[stems[-1]]
    spare = set(named.values()) - set(found.values())
    return {n - 1: n for n in spare if n and points[n - 1].kind != "quality"} | found
