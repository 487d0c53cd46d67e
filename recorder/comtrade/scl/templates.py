"""The data type templates of the SCL file that `write` makes (IEC 61850-6, 9.5)."""

import math
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from recorder.comtrade.scl.document import BEHAVIOUR, HEALTH, DataTypes

#: The units of IEC 61850-7-3 that a CFG can be understood to give, with their numbers.
UNITS = {
    **{"m": 2, "s": 4, "A": 5, "deg": 9, "rad": 10, "°C": 23, "S": 27, "V": 29, "ohm": 30},
    **{"J": 31, "N": 32, "Hz": 33, "Wb": 36, "T": 37, "W": 38, "Pa": 39, "m/s": 43},
    **{"rad/s": 54, "VA": 61, "VAr": 63, "VAh": 71, "Wh": 72, "VArh": 73, "dB": 79},
}
#: Where its spelling is not that of `si_units`.
SYMBOLS = {"Ohm": "ohm", "var": "VAr", "varh": "VArh"}
_MULTIPLIERS = {"µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}

_ENUMS = {
    "SIUnit": UNITS,
    "Multiplier": _MULTIPLIERS,
    "Beh": BEHAVIOUR,
    "Health": HEALTH,
    "CtlModel": {"status-only": 0},
}
_STRUCTS = {
    "AnalogueValue": "i:INT32 f:FLOAT32",
    "Real": "f:FLOAT32",
    "Unit": "SIUnit:SIUnit multiplier:Multiplier",
    "ScaledValueConfig": "scaleFactor:FLOAT32 offset:FLOAT32",
}
_STATE = "q:Quality:ST t:Timestamp:ST"
_OBJECTS = {
    "ENC": f"stVal:Beh:ST {_STATE} ctlModel:CtlModel:CF",
    "ENS_Beh": f"stVal:Beh:ST {_STATE}",
    "ENS_Health": f"stVal:Health:ST {_STATE}",
    "SPS": f"stVal:BOOLEAN:ST {_STATE}",
    "INS": f"stVal:INT32:ST {_STATE}",
    "ING": "setVal:INT32:SP",
    "ASG": "setMag:Real:SP",
    "SAV": "instMag:AnalogueValue:MX q:Quality:MX units:Unit:CF sVC:ScaledValueConfig:CF "
    "min:AnalogueValue:CF max:AnalogueValue:CF",
    "LPL": "vendor:VisString255:DC swRev:VisString255:DC configRev:VisString255:DC",
    "DPL": "vendor:VisString255:DC",
}
_NODES = {
    "LLN0": "Mod:ENC Beh:ENS_Beh Health:ENS_Health NamPlt:LPL",
    "LPHD": "PhyNam:DPL PhyHealth:ENS_Health Proxy:SPS",
    "RDRE": "Beh:ENS_Beh RcdMade:SPS FltNum:INS PreTmms:ING PstTmms:ING "
    "Ft:ING TmMult:ASG RevYr:ING",
    "RADR": "Beh:ENS_Beh ChTrg:SPS ChNum:ING AnVal:SAV AnSkew:ASG",
    "RBDR": "Beh:ENS_Beh ChTrg:SPS ChNum:ING ActSt:ING",
    "TCTR": "Beh:ENS_Beh AmpSv:SAV ARtg:ASG HzRtg:ASG Rat:ASG",
    "TVTR": "Beh:ENS_Beh VolSv:SAV VRtg:ASG HzRtg:ASG Rat:ASG",
}
TYPES = DataTypes("PSRC", _OBJECTS, _STRUCTS, _ENUMS)


def multiplier(factor: float) -> str:
    power = round(math.log10(factor))
    return next(prefix for prefix, each in _MULTIPLIERS.items() if each == power)


def rate_objects(n: int) -> tuple[str, str]:
    """Return the names of the data objects of a record's nth rate."""
    suffix = str(n) if n > 1 else ""
    return f"SmpRte{suffix}", f"EndSmp{suffix}"


def templates(ln_classes: Sequence[str], rates: int) -> Element:
    nodes = {ln_class: _NODES[ln_class] for ln_class in ln_classes}
    for hz, end in map(rate_objects, range(1, rates + 1)):
        nodes["RDRE"] += f" {hz}:ASG {end}:ING"
    return TYPES.templates(nodes)
