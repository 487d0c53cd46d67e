"""Source `type: pmu`: IEEE C37.118 synchrophasors from a PMU, a concentrator or a capture.

A `link` brings frames: by connecting (`dial`), on a port (`listen`) or from a file (`capture`).
`dialogue` asks for the configuration and the data. `senders` keeps to one PMU, and `receiver`
decodes its frames into blocks. `source` joins these, and raises the alarms.
"""

from recorder.sources.pmu.settings import PmuSettings
from recorder.sources.pmu.source import PmuSource

__all__ = ["PmuSettings", "PmuSource"]
