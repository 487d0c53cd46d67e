"""Keeps a source to one PMU, when several send with its IDCODE. Many leave the factory as 1."""

from recorder.protocols.c37118.configuration import LARGEST_CONFIGURATION
from recorder.protocols.c37118.frames import HEAD_BYTES, Kind, Run
from recorder.sources.pmu.link import Mailbox

_MOST_SENDERS = 8


class Senders:
    """The first to send data is followed until it falls silent.

    Its configuration may come from another address, but only if it sends none of its own.
    """

    def __init__(self, heard_ns: int) -> None:
        self.chosen: str | None = None
        #: True if the choice is for good.
        self.fixed = False
        self.has_rival = False
        #: When data last came from the chosen one.
        self.heard_ns = heard_ns
        self._configurations: dict[str, list[Run]] = {}
        self._configured_by: str | None = None

    def sift(self, mail: Mailbox, now_ns: int, timeout_ns: int) -> list[Run]:
        """Return the frames to go by."""
        runs = []
        for sender, run in mail:
            vacant = self.chosen is None or (not self.fixed and now_ns - self.heard_ns > timeout_ns)
            if run.kind in (Kind.CFG2, Kind.CFG3):
                self._remember(sender, run)
                if vacant or sender == self.chosen or self.chosen not in self._configurations:
                    self._configured_by = sender
                    runs.append(run)
            elif not vacant and sender != self.chosen:
                self.has_rival |= run.kind == Kind.DATA and not self.fixed
            elif run.kind == Kind.DATA:
                if sender != self._configured_by and sender in self._configurations:
                    self._configured_by = sender
                    runs += self._configurations[sender]
                self.chosen, self.heard_ns = sender, now_ns
                runs.append(run)
        return runs

    def _remember(self, sender: str, frame: Run) -> None:
        earlier = self._configurations.pop(sender, [])
        continues = frame.kind == Kind.CFG3 and frame.data[HEAD_BYTES : HEAD_BYTES + 2] > b"\0\1"
        if not continues or sum(run.size for run in earlier) > LARGEST_CONFIGURATION:
            earlier = []
        self._configurations[sender] = [*earlier, frame]
        if len(self._configurations) > _MOST_SENDERS:
            del self._configurations[next(s for s in self._configurations if s != self.chosen)]
