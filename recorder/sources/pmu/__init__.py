"""Source `type: pmu`: IEEE C37.118 synchrophasors from a PMU, a concentrator or a capture.

A `link` brings frames: by connecting (`dial`), on a port (`listen`) or from a file (`capture`).
`dialogue` asks for the configuration and the data. `senders` keeps to one PMU, and `receiver` turns
its frames into blocks, with a `decoding` for each configuration. `source` joins these, and raises
the alarms.

The first source to be polled in a round reads for all that are due. Frames of one size are checked
as one array, and steady streams of one shape are decoded as one. Only a stream with something odd
in its batch is decoded by itself.
"""

from recorder.sources.pmu.settings import PmuSettings
from recorder.sources.pmu.source import PmuSource

__all__ = ["PmuSettings", "PmuSource"]
