"""A CFG's unit as a multiple of a plain one: kV is 1000 V."""

import re
import unicodedata

from recorder.comtrade.phases import measured

_PREFIXES = {"μ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
# By their spellings in lower case. These take a prefix.
_SCALABLE = {
    **{symbol.lower(): symbol for symbol in ("W", "VA", "var", "Wh", "VAh", "varh", "Hz", "Pa")},
    **dict.fromkeys(("ohm", "ohms", "ω"), "Ohm"),
    **{"watt": "W", "watts": "W", "vars": "var", "hertz": "Hz", "bar": "bar", "sec": "s"},
}
# Their case tells these apart, from each other or from a prefix.
_EXACT = ("s", "S", "J", "N", "Nm", "m", "T", "Wb")
_UNSCALED = {
    **dict.fromkeys(("", "none", "-"), "NONE"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("°c", "degc"), "°C"),
    **dict.fromkeys(("pu", "p.u.", "p.u"), "pu"),
    **dict.fromkeys(("%", "percent"), "%"),
    **{"rad": "rad", "db": "dB", "rpm": "rpm", "m/s": "m/s", "rad/s": "rad/s"},
}


def plain_unit(unit: str) -> tuple[str, float] | None:
    """Return the symbol without a prefix and how many of it the unit is; None if it is unknown."""
    text = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit))
    if text.lower() in _UNSCALED:
        return _UNSCALED[text.lower()], 1.0
    for rest, factor in ((text, 1.0), (text[1:], _PREFIXES.get(text[0]))):
        if factor and (rest in _EXACT or rest.lower() in _SCALABLE):
            return _SCALABLE.get(rest.lower(), rest), factor
    if electric := measured(unit):
        return "A" if electric[0] == "I" else "V", electric[1]
    return None
