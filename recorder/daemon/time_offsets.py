"""Raises an alarm when live sources disagree on the time, since no event can then hold them all."""

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.daemon.pipeline import Pipeline
from recorder.engine.watermarks import LONGEST_LAG_NS, TIMEOUT_NS

_CHECK_NS = 2 * SECOND
#: These keep the times of the records that they play.
_IN_THEIR_OWN_TIME = ("replay", "folder")


class TimeOffsets:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._checked_ns = 0
        self._stops: dict[str, int] = {}
        self._behind: set[str] = set()

    def check(self, pipeline: Pipeline) -> None:
        if pipeline.network.elapsed_ns - self._checked_ns < _CHECK_NS or len(pipeline.sources) < 2:
            return
        self._checked_ns = pipeline.network.elapsed_ns
        newest = pipeline.engine.newest()
        live = {
            name: block
            for name, block in newest.items()
            if block.stop != self._stops.get(name)
            and name in pipeline.sources
            and pipeline.sources[name].settings.type not in _IN_THEIR_OWN_TIME
            and pipeline.running.status(name)["state"] == "receiving"
        }
        self._stops = {name: block.stop for name, block in newest.items()}
        times_ns = {name: block.time(-1) for name, block in live.items()}
        ahead = max(times_ns, key=times_ns.__getitem__, default="")
        lags_ns = {name: times_ns[ahead] - time_ns for name, time_ns in times_ns.items()}
        behind = {name for name, lag_ns in lags_ns.items() if lag_ns > _allowed_ns(live[name])}
        lasting, self._behind = sorted(behind & self._behind), behind
        if not lasting:
            self._alarms.clear("time_offsets")
        elif not self._alarms.stands("time_offsets"):
            self._alarms.set(
                "time_offsets",
                f"the times of {', '.join(lasting[:5])} are {lags_ns[lasting[0]] / SECOND:.1f} s "
                f"behind those of {ahead}, so one event cannot hold both. Check their clocks, and "
                "the host's.",
            )


def _allowed_ns(block: Block) -> int:
    return TIMEOUT_NS if block.stream.waveform else LONGEST_LAG_NS
