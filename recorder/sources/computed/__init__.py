"""Sources that are a transform of another source, which their key `of` names.

Each is one file here and one line in the table of `recorder.sources`; see docs/extending.md. The
daemon gives such a source every block of its input, and treats what comes out like any other.
"""

from abc import abstractmethod
from typing import Any, TypeVar

from recorder.config.sources import ComputedSettings
from recorder.core import SECOND
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.engine.transforms import Batch, Transform, TransformRunner
from recorder.sources.base import Source, SourceContext

__all__ = ["ComputedSettings", "ComputedSource", "RecorderError", "Transform"]

S = TypeVar("S", bound=ComputedSettings)

_SILENT_NS = 2 * SECOND


class ComputedSource(Source[S]):
    """A subclass names its `Settings`, and makes a `Transform` for each stream of its input."""

    pause_s = 1.0  # it works only when its input delivers

    def __init__(self, name: str, settings: S, context: SourceContext) -> None:
        super().__init__(name, settings, context)
        self._runner = TransformRunner(self._make)
        self._frames = self._lost = 0
        self._newest: Block | None = None
        self._fed_ns = 0

    @abstractmethod
    def transform(self, first: Block) -> Transform:
        """Return the transform for a stream. Raise `RecorderError` to say why there can be none."""

    def _make(self, first: Block) -> Transform | None:
        self.set_alarm("input", None)
        try:
            return self.transform(first)
        except RecorderError as error:
            self.set_alarm("input", str(error))
            return None

    def feed(self, blocks: list[Block], batch: Batch) -> None:
        """Take the input's blocks of one poll. `poll` then returns what they complete."""
        self._fed_ns = self.context.network.elapsed_ns
        for block in blocks:
            self._runner.submit(block, batch)

    def poll(self) -> list[Block]:
        blocks = self._runner.collect()
        for block in filter(len, blocks):
            if self._newest and self._newest.stream is block.stream:
                self._lost += block.index - self._newest.stop
            self._frames, self._newest = self._frames + len(block), block
        return blocks

    def drain(self) -> list[Block]:
        self._runner.flush()
        return self.poll()

    @property
    def exhausted(self) -> bool:
        return True  # it never keeps the recorder running once its input has ended

    def status(self) -> dict[str, Any]:
        silent = self.context.network.elapsed_ns - self._fed_ns > _SILENT_NS
        state = "silent" if silent else "receiving"
        state = state if self._newest and self._runner.transform else "waiting"
        return {"state": state, "frames": self._frames, "lost": self._lost}
