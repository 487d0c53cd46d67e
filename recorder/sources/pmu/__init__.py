"""Source `type: pmu`: IEEE C37.118 synchrophasors from a PMU, a concentrator or a capture."""

from recorder.sources.pmu.settings import PmuSettings
from recorder.sources.pmu.source import PmuSource

__all__ = ["PmuSettings", "PmuSource"]
