"""The PSRC report's conventions for the name, phase and circuit fields of a CFG (4.3)."""

import re

from recorder.pqdif.model import Channel, SeriesKind

_CHARACTERISTICS = {"INSTANTANEOUS": "inst", "RMS": "rms"}
_VALUE_TYPES = {"VALUE": "val", "MINIMUM": "min", "MAXIMUM": "max", "AVERAGE": "avg"}
_ANGLES = {
    "PHASEANGLE": "ang_val",
    "PHASEANGLEMIN": "ang_min",
    "PHASEANGLEMAX": "ang_max",
    "PHASEANGLEAVG": "ang_avg",
}
_REASONS = {"CHANNEL": "int", "EXTERNAL": "ext", "PERIODIC": "samp", "PERIODIC_STATS": "samp"}
_LABEL = re.compile(r"(?:^| )([a-z0-9@]+)_(val|min|max|avg)(?: #\d+)?$")
_CIRCUIT = re.compile(r"(waveform|phasor|valuelog)(?:_(samp|int|ext|man))?(_trig)?")


def is_angle(meaning: SeriesKind) -> bool:
    return meaning.value_type in _ANGLES


def series_label(meaning: SeriesKind) -> str:
    """Return a label such as inst_val, rms_min or ang_avg."""
    if is_angle(meaning):
        return _ANGLES[meaning.value_type]
    what = _CHARACTERISTICS.get(meaning.characteristic, meaning.characteristic.lower())
    which = _VALUE_TYPES.get(meaning.value_type, meaning.value_type.lower())
    if meaning.percentile:
        which = f"p{meaning.percentile:g}"
    # Of an identifier with no name, the first group is enough to tell it from the others.
    return f"{what.partition('-')[0]}_{which.partition('-')[0]}"


def parse_label(name: str) -> tuple[str | None, str] | None:
    """Return the characteristic and the value type of a name that ends in a label."""
    if (match := _LABEL.search(name)) is None:
        return None
    if match[1] == "ang":
        return None, _key_of(f"ang_{match[2]}", _ANGLES)
    return _key_of(match[1], _CHARACTERISTICS), _key_of(match[2], _VALUE_TYPES)


def circuit(channel: Channel, trigger_method: str) -> str:
    """Return a `ccbm` such as waveform_int_trig."""
    words = (
        channel.quantity_type.lower(),
        _REASONS.get(trigger_method),
        "trig" * channel.triggered,
    )
    return "_".join(word for word in words if word)


def parse_circuit(text: str) -> tuple[str, str, bool] | None:
    """Return the quantity type, the trigger method, and whether the channel triggered."""
    if (match := _CIRCUIT.fullmatch(text.strip().lower())) is None:
        return None
    reason = "ext" if match[2] == "man" else match[2] or "none"
    return match[1].upper(), _key_of(reason, _REASONS), bool(match[3])


def phase_field(phase: str, quantity: str) -> str:
    """Return `ph`: AN for a voltage and A for anything else; empty where 2 letters cannot say."""
    if phase in ("AN", "BN", "CN", "NG"):
        return phase if quantity == "VOLTAGE" else phase[0]
    return phase if phase in ("AB", "BC", "CA") else ""


def phase_name(field: str) -> str:
    """Return PQDIF's name for a phase."""
    return {"A": "AN", "B": "BN", "C": "CN", "N": "NG"}.get(field, field)


def _key_of(word: str, table: dict[str, str]) -> str:
    return next((key for key, each in table.items() if each == word), word.upper())
