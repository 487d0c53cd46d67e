"""Keeps a source to one GOOSE publisher, where several addresses or APPIDs use its gocbRef.

One device may send from two addresses, one for each LAN. That shows in its sending the same states,
with the same stNum, stamp and values, from both.
"""

from collections import deque
from typing import NamedTuple

from recorder.protocols.goose.message import Message
from recorder.protocols.goose.sequence import LONGEST_LAN_LAG_NS
from recorder.sources.twins import SenderChoice

_MOST_STATES = 64
_MOST_PORTS = 16


class Publisher(NamedTuple):
    appid: int
    address: int

    def beside(self, other: "Publisher") -> str:
        """Return the shortest name that tells it from another."""
        if self.appid != other.appid:
            return f"APPID {self.appid:#06x}"
        return self.address.to_bytes(6).hex(":")


class Publishers:
    """Watch `choice.followed` for a change of publisher."""

    def __init__(self) -> None:
        self.choice: SenderChoice[Publisher, Message] = SenderChoice()
        self._interface = ""
        self._deadline_ns = 0
        #: The first message of each of the followed publisher's last states.
        self._states: deque[Message] = deque(maxlen=_MOST_STATES)
        #: Other addresses that have sent one of its states: that stNum, or None once it is certain.
        self._ports: dict[Publisher, int | None] = {}

    def admits(self, message: Message, interface: str) -> bool:
        publisher, followed = Publisher(message.appid, message.sender), self.choice.followed
        if followed and publisher != followed and self._is_port(publisher, message, interface):
            self.choice.forget(publisher)
        elif not self.choice.admits(publisher, message, message.arrival_ns):
            return False
        else:
            self._interface = interface
            if publisher != followed:
                self._start_again()
        self._remember(message)
        return True

    def take_over(self, now_ns: int, final: bool = False) -> list[Message] | None:
        """Follow another publisher if it is time to, and return what that has sent meanwhile."""
        successor = self.choice.successor(now_ns, final) if now_ns > self._deadline_ns else None
        if successor is None:
            return None
        self._start_again()
        messages = self.choice.take_over(successor)
        for message in messages:
            self._remember(message)
        return messages

    def _start_again(self) -> None:
        self._states.clear()
        self._ports.clear()

    def _remember(self, message: Message) -> None:
        self._deadline_ns = message.arrival_ns + message.time_to_live_ns
        if not any(_same_state(each, message) for each in reversed(self._states)):
            self._states.append(message)

    def _is_port(self, publisher: Publisher, message: Message, interface: str) -> bool:
        """Say whether a message from another address is the followed device's all the same."""
        if not self._states or message.appid != self._states[-1].appid:
            return False
        if self._ports.get(publisher, 0) is None:
            same_number = [each for each in self._states if each.st_num == message.st_num]
            if not same_number or any(each.values == message.values for each in same_number):
                return True
            del self._ports[publisher]
            return False
        for state in reversed(self._states):
            if _same_state(state, message):
                if publisher in self._ports or len(self._ports) < _MOST_PORTS:
                    earlier = self._ports.setdefault(publisher, message.st_num)
                    if interface != self._interface or earlier != message.st_num:
                        self._ports[publisher] = None
                return True
            if message.arrival_ns - state.arrival_ns >= LONGEST_LAN_LAG_NS:
                break  # the states before this one are too long over
        return False


def _same_state(one: Message, other: Message) -> bool:
    return (one.st_num, one.t, one.values) == (other.st_num, other.t, other.values)
