"""The `clock:` section."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from recorder.config.fields import KeyProblem, Nanoseconds, RelativePath, Section, WholeNumber, Word
from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.units import parse_quantity
from recorder.timing.clock import Clock, Policy, SystemClock
from recorder.timing.monitors.base import Monitor
from recorder.timing.monitors.chrony import ChronyMonitor
from recorder.timing.monitors.linuxptp import PtpMonitor
from recorder.timing.scale import TimeScale, installed_time_scale

MonitorName = Literal["auto", "chrony", "linuxptp", "kernel", "fixed"]

#: The monitors with which each key has a meaning.
_USED_BY = {
    "accuracy": ("fixed",),
    "drift": ("auto", "chrony", "linuxptp"),
    "chrony_socket": ("auto", "chrony"),
    "chrony_port": ("auto", "chrony"),
    "ptp_socket": ("auto", "linuxptp"),
    "ptp_domain": ("auto", "linuxptp"),
    "ptp_device": ("auto", "linuxptp"),
    "ptp_stamps": ("auto", "linuxptp"),
}


def _ppm(typed: Any) -> float:
    ppm = parse_quantity(str(typed)).to("ppm")
    if ppm is None or not 0 < ppm <= 1000:
        raise ValueError("must be above 0 and at most 1000 ppm. Write one such as 15 ppm")
    return ppm


def _accuracy(error_ns: int) -> int:
    if not 0 < error_ns <= 10 * SECOND:
        raise ValueError("must be above 0 and at most 10 s. Write one such as 1 ms")
    return error_ns


class ClockSettings(Section):
    monitor: Word[MonitorName] = "auto"
    accuracy: Annotated[Nanoseconds, AfterValidator(_accuracy)] | None = None
    drift: Annotated[float, BeforeValidator(_ppm)] = Policy.drift_ppm
    smearing: bool = False
    chrony_socket: RelativePath | None = None
    chrony_port: Annotated[WholeNumber, Field(ge=1, le=65535)] | None = None
    ptp_socket: RelativePath | None = None
    ptp_domain: Annotated[WholeNumber, Field(le=255)] = 0
    ptp_device: RelativePath | None = None
    ptp_stamps: Word[Literal["auto", "software", "hardware"]] = "auto"

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, typed: Any) -> Any:
        """Read `clock: chrony`, and let an accuracy imply `monitor: fixed`."""
        if isinstance(typed, str):
            if typed.lower() not in get_args(MonitorName):
                raise ValueError(
                    f'there is no monitor "{typed[:64]}". Use auto, chrony, linuxptp or kernel, '
                    "or state an accuracy with `clock: {accuracy: 1 ms}`"
                )
            return {"monitor": typed}
        keys = {key.lower() for key in typed} if isinstance(typed, dict) else set()
        is_fixed = "accuracy" in keys and "monitor" not in keys
        return {"monitor": "fixed"} | typed if is_fixed else typed

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, monitors in _USED_BY.items():
            if key in self.model_fields_set and self.monitor not in monitors:
                raise KeyProblem(key, f"has no meaning with monitor {self.monitor}. Remove it.")
        if self.monitor == "fixed" and self.accuracy is None:
            raise KeyProblem("accuracy", "is required with monitor fixed. Add it, such as 1 ms.")
        if self.chrony_socket and self.chrony_port:
            raise KeyProblem("chrony_port", "cannot go with chrony_socket. Remove one.")
        return self

    def policy(self, scale: TimeScale) -> Policy:
        automatic = self.monitor == "auto"
        hardware = None if self.ptp_stamps == "auto" else self.ptp_stamps == "hardware"
        monitors: list[Monitor] = [
            ChronyMonitor(self.chrony_socket, self.chrony_port, only_if_seen=automatic),
            PtpMonitor(scale, self.ptp_socket, self.ptp_domain, self.ptp_device, hardware),
        ]
        chosen = [each for each in monitors if automatic or each.name == self.monitor]
        return Policy(chosen, automatic, self.accuracy, self.drift, self.smearing)

    def make(self, alarms: Alarms) -> Clock:
        scale = installed_time_scale()
        return SystemClock(scale, self.policy(scale), alarms)
