"""How much an event records."""

from dataclasses import dataclass, replace

from recorder.core import SECOND
from recorder.engine.triggers.trigger import Recording


@dataclass(frozen=True)
class Windows:
    """The `record:` settings. `max_ns` limits the whole record, `pre_ns` included."""

    pre_ns: int = SECOND
    post_ns: int = 2 * SECOND
    max_ns: int = 60 * SECOND
    retrigger: bool = True
    holdoff_ns: int = 0
    rate_limit: int = 30
    #: How late a command may come and still get its whole window.
    reach_ns: int = 0
    #: None for all.
    sources: frozenset[str] | None = None

    def of(self, own: Recording) -> "Windows":
        """Return these with a trigger's own in their place. `max_ns` grows to hold them."""
        pre_ns = self.pre_ns if own.pre_ns is None else own.pre_ns
        post_ns = self.post_ns if own.post_ns is None else own.post_ns
        return replace(
            self,
            pre_ns=pre_ns,
            post_ns=post_ns,
            max_ns=max(own.max_ns or self.max_ns, pre_ns + post_ns),
            holdoff_ns=self.holdoff_ns if own.holdoff_ns is None else own.holdoff_ns,
            sources=own.sources,
        )

    def records(self, source: str) -> bool:
        return self.sources is None or source in self.sources
