"""How many streams to keep when the recorder cannot keep up with all of them.

Left alone, a full packet ring drops frames of every stream, and a fault in that gap is lost on all.
So streams are given up before the ring is full, and taken back when there is time for them.

    what is seen                                       what is done
    the ring is far behind, and the next poll finds    keep as many streams as could be read in
    it no emptier and soon full                        three quarters of the time
    one poll goes on so long that the ring is seen     keep a third of the streams
    to fill step by step, until it is half full
    the polls of ten seconds left time to spare        take back as many as would fill 70 % of
                                                       the time, at least one, and up to four
                                                       times as many in all
    streams are shed soon after some were taken back   wait twice as long before the next try

A stall fills the ring once, and the polls after it empty it, so a stall sheds nothing. Nothing here
reads a clock.
"""

from typing import NamedTuple

from recorder.core import SECOND

#: Shares of the ring. Past three quarters, the kernel has been seen to drop a frame now and then.
FAR_BEHIND, _NEARLY_FULL, _FULL = 1 / 3, 0.75, 0.95
#: Shares of the time that is spent in polls.
_BUSY_AFTER_SHEDDING, _BUSY_AFTER_RETURN, _TOO_BUSY = 0.75, 0.7, 0.9
#: A few slow polls say little, so each shedding leaves at least this share of the streams.
_LEAST_KEPT = 1 / 3
#: Within one poll, so many rises of at least this size, up to this fill, are no single stall.
_RISES, _RISE, _FULL_IN_POLL = 3, 0.04, 0.5
_PERIOD_NS = 10 * SECOND
_LONGEST_WAIT_NS = 320 * SECOND
#: Shedding this soon after a return shows that the return came too early.
_SOON_NS = 60 * SECOND


class Fill(NamedTuple):
    """The share of a packet ring that held unread frames, before a read and after it."""

    before: float = 0.0
    after: float = 0.0


class _Trend:
    """What has been read from a ring and what has come, since it fell far behind."""

    def __init__(self) -> None:
        self._last = Fill()
        self._read = self._came = 0.0
        self._limit = _NEARLY_FULL

    def speed_if_overflowing(self, fill: Fill) -> float | None:
        """Return the share of the frames that can be read, if the ring will soon be full."""
        last, self._last = self._last, fill
        limit, self._limit = self._limit, _NEARLY_FULL
        if last.before < FAR_BEHIND:
            self._read = self._came = 0.0
            return None
        self._read += last.before - last.after
        self._came += fill.before - last.after
        rise = fill.before - last.before
        if rise < 0 or fill.before + rise < limit:
            return None
        speed = self._read / self._came if self._came > self._read else 1.0
        # Until the next poll, frames still come that the new filter would have left out.
        self._read, self._came, self._limit = 0.0, 0.0, _FULL
        return speed


class Shedding:
    """Of `streams` in a fixed order, the last `shed` are given up. The first is always kept."""

    def __init__(self, streams: int) -> None:
        self.streams, self.shed = streams, 0
        self._trend = _Trend()
        self._rises, self._risen_to, self._limit_in_poll = 0, 0.0, _FULL_IN_POLL
        self._period_from_ns = self._busy_ns = self._return_from_ns = 0
        self._wait_ns = _PERIOD_NS
        self._returned_ns: int | None = None

    def resize(self, streams: int) -> None:
        """Take a new number of streams. If some are shed, no more are kept than were."""
        kept, self.streams = self.streams - self.shed, streams
        self.shed = max(streams - kept, 0) if self.shed else 0

    def polled(self, now_ns: int, fill: Fill, busy_ns: int) -> None:
        """Take the state of the fullest ring at a poll, and how long the poll before it took."""
        self._busy_ns += busy_ns
        self.looked(now_ns, fill.before)
        self._rises, self._risen_to, self._limit_in_poll = 0, fill.after, _FULL_IN_POLL
        kept = self.streams - self.shed
        if (speed := self._trend.speed_if_overflowing(fill)) is not None:
            self._shed_down_to(max(_BUSY_AFTER_SHEDDING * speed, _LEAST_KEPT), now_ns)
        elif (period_ns := now_ns - self._period_from_ns) >= _PERIOD_NS:
            busy = self._busy_ns / period_ns
            if self.shed and busy < _TOO_BUSY and now_ns >= self._return_from_ns:
                fitting = kept * _BUSY_AFTER_RETURN / max(busy, _BUSY_AFTER_RETURN / 4)
                kept, self._returned_ns = max(round(fitting), kept + 1), now_ns
            self._keep(kept, now_ns)

    def looked(self, now_ns: int, unread: float) -> None:
        """Take the state of the fullest ring in the middle of a poll, which a fault prolongs."""
        if unread >= self._risen_to + _RISE:
            self._rises, self._risen_to = self._rises + 1, unread
            if self._rises >= _RISES and unread >= self._limit_in_poll:
                self._limit_in_poll, self._trend = (unread + 1) / 2, _Trend()
                self._shed_down_to(_LEAST_KEPT, now_ns)

    def _shed_down_to(self, share: float, now_ns: int) -> None:
        self._keep(int((self.streams - self.shed) * share), now_ns)
        self._return_from_ns = now_ns + self._next_wait_ns(now_ns)

    def _keep(self, kept: int, now_ns: int) -> None:
        self.shed = max(self.streams - max(kept, 1), 0)
        self._period_from_ns, self._busy_ns = now_ns, 0

    def _next_wait_ns(self, now_ns: int) -> int:
        if self._returned_ns is not None:
            too_early = now_ns - self._returned_ns < _SOON_NS
            self._wait_ns = min(2 * self._wait_ns, _LONGEST_WAIT_NS) if too_early else _PERIOD_NS
            self._returned_ns = None
        return self._wait_ns
