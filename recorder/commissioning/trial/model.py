"""A modelled fault, in the three steady states of a relay test set: load, fault, open breaker."""

import re
from dataclasses import dataclass
from math import sqrt

import numpy as np

from recorder.comtrade.phases import measured
from recorder.config.model import Settings
from recorder.core.block import Stream
from recorder.dsp.arrays import Floats
from recorder.engine.triggers.binding import bind
from recorder.engine.triggers.thresholds import in_primary

_LOAD_LAG, _FAULT_LAG = np.radians(20), np.radians(80)
#: Usual voltages between phases, in kV.
_SYSTEM_KV = (
    0.23,
    0.4,
    0.69,
    3.3,
    6.6,
    11,
    15,
    22,
    35,
    66,
    110,
    132,
    161,
    220,
    275,
    345,
    400,
    500,
    765,
)
_USUAL_V = 110e3
BEFORE_S, AFTER_S = 1.0, 1.0


def parse_type(typed: str) -> tuple[str, bool]:
    """Return the faulted phases, and whether the fault is to earth. Raise ValueError."""
    match = re.fullmatch(r"([ABC]{1,3})([GEN]?)", typed.upper().replace("-", ""))
    if not match or len(set(match[1])) < len(match[1]) or len(match[0]) < 2:
        raise ValueError("give the phases, and G for earth, such as A-G, B-C, B-C-G or A-B-C")
    return match[1], bool(match[2])


@dataclass(frozen=True)
class Fault:
    """Amperes and volts are primary RMS. `sag` is the share of the faulted voltage that is lost."""

    phases: str
    earthed: bool
    amps: float
    sag: float
    duration_s: float
    load_amps: float
    #: Between phases. None is to find it from the configuration.
    volts: float | None

    def __str__(self) -> str:
        kind = "-".join(self.phases + "G" * self.earthed)
        return (
            f"a modelled {kind} fault of {self.amps:g} A with a sag of {100 * self.sag:g} %, from "
            f"{BEFORE_S:g} s for {1000 * self.duration_s:g} ms, "
            f"after a load of {self.load_amps:g} A"
        )

    def waves(self, volts: float, frequency_hz: float, rate_hz: float) -> dict[str, Floats]:
        """Return IA to IC and VA to VC: x(t) = sqrt(2) * Im(X * exp(2j * pi * f * t)).

        Between two phases without earth, the currents are opposite and the third is zero, so there
        is no residual, and the voltages close in on their mean. No current has a decaying offset,
        which would only help a trigger to fire.
        """
        healthy = np.exp(-2j * np.pi * np.arange(3) / 3)
        faulted = ["ABC".index(phase) for phase in self.phases]
        driving = healthy[faulted] - (0 if self.earthed else healthy[faulted].mean())
        load = self.load_amps * healthy * np.exp(-1j * _LOAD_LAG)
        current, voltage = load * self.earthed, healthy.copy()
        current[faulted] = self.amps * driving / abs(driving) * np.exp(-1j * _FAULT_LAG)
        voltage[faulted] -= self.sag * driving
        phase_v = volts / sqrt(3)
        states = np.array(
            [
                [*load, *phase_v * healthy],
                [*current, *phase_v * voltage],
                [0, 0, 0, *phase_v * healthy],
            ]
        )
        t = np.arange(round((BEFORE_S + self.duration_s + AFTER_S) * rate_hz)) / rate_hz
        state = np.searchsorted([BEFORE_S, BEFORE_S + self.duration_s], t, "right")
        values = sqrt(2) * (states[state] * np.exp(2j * np.pi * frequency_hz * t)[:, None]).imag
        return dict(zip(("IA", "IB", "IC", "VA", "VB", "VC"), values.T, strict=True))


def system_volts(site: Settings, stream: Stream) -> tuple[float, str]:
    """Return a source's voltage between phases, and what that is taken from."""
    voltages = [n for n, c in enumerate(stream.analog) if (measured(c.unit) or "-")[0] == "V"]
    for channel in (stream.analog[n] for n in voltages):
        if channel.primary > channel.secondary > 0:
            if 50 <= channel.secondary <= 80:  # such as 63.5 V, which is from phase to earth
                return channel.primary * sqrt(3), "from its VT ratio"
            secondary = channel.secondary if 80 < channel.secondary <= 240 else 100
            return channel.primary / channel.secondary * secondary, "from its VT ratio"
    levels: dict[str, list[float]] = {"below": [], "above": []}
    for trigger in site.engine_triggers():
        if trigger.condition not in levels or trigger.measure not in (
            None,
            "rms",
            "fundamental",
            "positive_sequence",
        ):
            continue
        for binding in bind(trigger, stream):
            channel = stream.analog[binding.inputs[0]]
            if binding.inputs[0] in voltages and channel.phase[:1] in ("A", "B", "C", "P", ""):
                level = binding.threshold * in_primary(channel) * sqrt(3)
                if trigger.terms.nominal and trigger.threshold.value:
                    return 100 * level / float(trigger.threshold.value), "from `nominal`"
                levels[trigger.condition].append(level)
    usual = [1000 * kv for kv in _SYSTEM_KV]
    fitting = [v for v in usual if 0.95 * v > max(levels["below"], default=np.inf)][:1]
    fitting = fitting or [v for v in usual if 1.03 * v < min(levels["above"], default=0)][-1:]
    return (fitting[0], "guessed from its thresholds") if fitting else (_USUAL_V, "a guess")
