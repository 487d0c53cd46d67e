"""Works out from a CFG what each channel measures, in PQDIF's terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from recorder.comtrade.model import AnalogChannel
from recorder.comtrade.phases import roles
from recorder.comtrade.si_units import plain_unit
from recorder.pqdif import ids, labels

#: The units of each quantity. The first is the one to assume.
QUANTITY_UNITS = {
    "VOLTAGE": ("V",),
    "CURRENT": ("A",),
    "POWER": ("W", "var", "VA"),
    "ENERGY": ("Wh", "varh", "VAh", "J"),
    "TEMPERATURE": ("°C",),
    "PRESSURE": ("Pa", "bar"),
    "MFIELD": ("T",),
    "VELOCITY": ("m/s", "rpm", "rad/s"),
    "FORCE": ("N",),
    "TORQUE": ("Nm",),
}
_QUANTITIES = {unit: quantity for quantity, units in QUANTITY_UNITS.items() for unit in units}
_CHARACTERISTICS = {
    **{"W": "P", "var": "Q", "VA": "S", "Wh": "PINT", "varh": "QINT", "VAh": "SINT"},
    "Hz": "FREQUENCY",
}


@dataclass(frozen=True)
class Description:
    """One analog channel, by the names in `ids`. `doubt` says what the CFG leaves unclear."""

    name: str
    phase: str
    quantity: str
    characteristic: str
    quantity_type: str
    value_type: str
    unit: str
    #: How many of `unit` make one of the CFG's.
    scale: float
    nominal: float | None = None
    rms_waves: bool = False
    doubt: str = ""


def pqdif_unit(unit: str) -> tuple[str, float] | None:
    """Return PQDIF's unit for that of a CFG, and the factor to it."""
    plain = plain_unit(unit) or (unit, 1.0)
    if plain[0] == "rad":
        return "deg", 180 / math.pi
    return plain if plain[0] in ids.UNITS and plain[0] != "TIMESTAMP" else None


def to_primary_base(channel: AnalogChannel) -> float:
    """Return the factor from a channel's `a * x + b` to the values that PQDIF holds."""
    _, factor = pqdif_unit(channel.unit) or ("NONE", 1.0)
    return factor if channel.is_primary else factor * channel.primary / channel.secondary


def describe(channels: Sequence[AnalogChannel]) -> list[Description]:
    described = []
    for channel, role in zip(channels, roles(channels), strict=True):
        known = pqdif_unit(channel.unit)
        unit, scale = known or ("NONE", 1.0)
        by_name = {"I": "CURRENT", "V": "VOLTAGE", None: "NONE"}[role.quantity]
        quantity = _QUANTITIES.get(unit, by_name)
        quantity_type, characteristic, value_type = _kind(channel, unit)
        doubts = {
            "unit": known is None or (unit == "NONE" and quantity != "NONE"),
            "quantity": unit in ("NONE", "pu") and quantity == "NONE",
            "phase": role.phase is None and quantity in ("VOLTAGE", "CURRENT"),
        }
        phase = labels.phase_name(role.phase or "NONE")
        doubt = " and ".join(what for what, is_open in doubts.items() if is_open)
        kind = (characteristic, quantity_type, value_type)
        each = Description(channel.name, phase, quantity, *kind, unit, scale)
        described.append(replace(each, doubt=doubt))
    return described


def _kind(channel: AnalogChannel, unit: str) -> tuple[str, str, str]:
    """Return the quantity type, the characteristic and the value type."""
    circuit = labels.parse_circuit(channel.circuit)
    characteristic, value_type = labels.parse_label(channel.name) or (None, "VALUE")
    if characteristic is not None and characteristic not in ids.CHARACTERISTICS:
        characteristic, value_type = None, "VALUE"
    is_rms = characteristic == "RMS" or "rms" in channel.unit.lower()
    is_phasor = is_rms or value_type.startswith("PHASEANGLE")
    quantity_type = circuit[0] if circuit else "PHASOR" if is_phasor else "WAVEFORM"
    usual = "INSTANTANEOUS" if quantity_type == "WAVEFORM" else "RMS"
    return quantity_type, characteristic or _CHARACTERISTICS.get(unit, usual), value_type
