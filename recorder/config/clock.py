"""The `clock:` section."""

from recorder.alarms import Alarms
from recorder.config.fields import Section
from recorder.timing.clock import Clock, SystemClock
from recorder.timing.scale import installed_time_scale


class ClockSettings(Section):
    def make(self, alarms: Alarms) -> Clock:
        return SystemClock(installed_time_scale())
