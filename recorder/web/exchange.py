"""Values as they come in a query, and as they go out in JSON."""

import json
import math
from collections.abc import Collection
from typing import Any

import numpy as np
from aiohttp import web
from numpy.typing import ArrayLike

from recorder.outputs.child.link import RequestError


def number(request: web.Request, name: str, default: float | None = None) -> float:
    try:
        value = float(request.query.get(name, "" if default is None else default))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e12:
        raise RequestError(400, f"`{name}` must be a number of seconds, such as 1.5.")
    return value


def choice(request: web.Request, name: str, allowed: Collection[str]) -> str | None:
    """Read one of some words, in any letter case. None means that none is given."""
    typed = request.query.get(name, "").lower()
    found = next((word for word in allowed if word.lower() == typed), None)
    if typed and not found:
        words = " or ".join(allowed) if len(allowed) == 2 else f"one of {', '.join(allowed)}"
        raise RequestError(400, f"`{name}` must be {words}.")
    return found


def count(request: web.Request, name: str, default: int, most: int) -> int:
    return _whole(request.query.get(name, str(default)), name, most)


def positions(request: web.Request, name: str, total: int, most: int) -> list[int]:
    """Read channel numbers, which count from 1, as positions. The default is the first `most`."""
    if name not in request.query:
        return list(range(min(total, most)))
    return positions_in(request.query[name], name, total, most)


def positions_in(text: str, name: str, total: int, most: int) -> list[int]:
    parts = [part for part in text.split(",") if part]
    if len(parts) > most:
        raise RequestError(
            400, f"`{name}` lists too many channels. Ask for up to {most} at a time."
        )
    return [_whole(part, name, total) - 1 for part in parts]


def _whole(text: str, name: str, most: int) -> int:
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= most):
        raise RequestError(400, f"`{name}` takes whole numbers from 1 to {most}.")
    return int(text)


def listed(values: ArrayLike) -> list[float | None]:
    """Return numbers to the eight digits of the largest, with None for any that is not finite."""
    array = np.asarray(values, np.float64)
    usable = np.abs(array) < 1e100
    largest = np.abs(array[usable]).max(initial=1e-30)
    rounded = np.where(usable, array, 0).round(7 - math.floor(math.log10(largest)))
    return np.where(usable, rounded, np.array(None)).tolist()  # type: ignore[no-any-return]


def finite(value: float | None) -> float | None:
    return float(f"{value:.10g}") if value is not None and math.isfinite(value) else None


def encoded(answer: Any) -> bytes:
    try:
        text = json.dumps(answer, allow_nan=False, separators=(",", ":"))
    except ValueError:  # JSON has no NaN, and no browser reads Python's spelling of it
        text = json.dumps(json.loads(json.dumps(answer), parse_constant=lambda _: None))
    return text.encode()


def response(answer: Any) -> web.Response:
    body = answer if isinstance(answer, bytes) else encoded(answer)
    return web.Response(body=body, content_type="application/json")
