"""PUBLIC: all that a source type in another package may import. See docs/plugins.md.

These names keep working from release to release. No other module of `recorder.sources` does.
"""

from recorder.config.fields import RelativePath
from recorder.errors import RecorderError
from recorder.sources.adc_settings import DriverSettings
from recorder.sources.driver import Driver, Input, Reading, Setup

__all__ = ["Driver", "DriverSettings", "Input", "Reading", "RecorderError", "RelativePath", "Setup"]
