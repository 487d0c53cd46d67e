"""One run: the truth beside what the recorder made of it."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.simulation import adapter, site
from tests.simulation.scenario import Scenario
from tests.simulation.truth import Publisher
from tests.simulation.written import Stream, read_streams

_RAM_DISK = Path("/dev/shm")


@dataclass
class Outcome:
    scenario: Scenario
    publishers: dict[str, list[Publisher]]
    conduct: adapter.Conduct
    streams: list[Stream]

    def kind(self, name):
        return next(source.kind for source in self.scenario.sources if source.name == name)

    def publisher_of(self, stream):
        """Return the one publisher that took all of a stream's samples, or None."""
        for unit in self.publishers[stream.source]:
            known = (stream.serials >= 0) & (stream.serials < len(unit.taken_ns))
            if (known & (stream.publishers == unit.number)).all():
                return unit
        return None


def simulate(scenario, folder=None):
    """Run a scenario. Its files are kept only if a folder is given."""
    if folder is None:
        with tempfile.TemporaryDirectory(dir=_RAM_DISK if _RAM_DISK.is_dir() else None) as made:
            return simulate(scenario, Path(made))
    publishers = site.publishers(scenario)
    conduct = adapter.record(scenario, publishers, folder)
    return Outcome(scenario, publishers, conduct, read_streams(scenario, folder))
