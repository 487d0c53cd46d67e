"""PUBLIC: all that a source type in another package may import. See docs/plugins.md.

These names keep working from release to release. No other module of `recorder.sources` does.
"""

from recorder.config.fields import RelativePath
from recorder.core.errors import RecorderError
from recorder.sources.adc.driver import Driver, Input, Reading, Setup
from recorder.sources.adc.settings import DriverSettings

__all__ = ["Driver", "DriverSettings", "Input", "Reading", "RecorderError", "RelativePath", "Setup"]
