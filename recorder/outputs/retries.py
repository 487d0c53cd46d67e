"""What a broker or a server has refused, and when it is offered again.

Waiting items are offered in order, and one that is refused is passed over. Now and then a new round
begins at the oldest. So nothing is lost, and what can never pass does not hold up the rest.
"""

import time
from math import inf

from recorder.core.alarms import Alarms

_FIRST_PAUSE_S = 1.0
#: However much is refused, offering it again takes at most this share of the time.
_SHARE_OF_TIME = 0.1
#: An item that took longer met a timeout, which is no reason to put off the next round.
_MOST_SPENT_S = 2.0


class Refusals:
    """The refused items of one numbered queue. The alarm `key` stands while there are any."""

    def __init__(self, alarms: Alarms, key: str, longest_pause_s: float) -> None:
        #: The number of the last item that was offered in this round.
        self.after = 0
        self._alarms, self._key, self._longest_pause_s = alarms, key, longest_pause_s
        self._resume_after = 0
        self._this_round: dict[int, str] = {}
        self._last_round: dict[int, str] = {}
        self._pause_s, self._spent_s, self._ended_s = _FIRST_PAUSE_S, 0.0, inf

    def __contains__(self, number: int) -> bool:
        return number in self._this_round or number in self._last_round

    def __bool__(self) -> bool:
        return bool(self._this_round or self._last_round)

    def taken(self, number: int) -> None:
        if number <= self._resume_after:
            self.begin_round()
        self.after, self._resume_after = number, 0
        self._last_round.pop(number, None)

    def refused(self, number: int, alarm: str, spent_s: float) -> None:
        """Pass over an item. The alarm has the words of the oldest, so it is not logged anew."""
        self.after, self._resume_after = max(number, self._resume_after), 0
        self._spent_s += min(spent_s, _MOST_SPENT_S)
        self._this_round[number] = alarm
        self._alarms.set(self._key, next(iter(self._this_round.values())))

    def end_round(self) -> None:
        """Note that every waiting item has been offered."""
        self._last_round = {}
        if not self._this_round:
            self._alarms.clear(self._key)
            self._pause_s = _FIRST_PAUSE_S
        elif self._ended_s == inf:
            self._ended_s = time.monotonic()

    def try_oldest(self) -> None:
        """Offer the oldest refused item next, and the others too if it is taken.

        Called before a new item, this keeps the order when a rule has just been lifted.
        """
        if self._this_round and not self._resume_after:
            self.after, self._resume_after = 0, self.after

    def due_in_s(self) -> float:
        """Return the time to the next round."""
        pause_s = max(self._pause_s, self._spent_s / _SHARE_OF_TIME)
        return self._ended_s + pause_s - time.monotonic()

    def begin_round(self) -> None:
        self._last_round |= self._this_round
        self._this_round, self._spent_s, self._ended_s = {}, 0.0, inf
        self.after = self._resume_after = 0
        self._pause_s = min(2 * self._pause_s, self._longest_pause_s)
