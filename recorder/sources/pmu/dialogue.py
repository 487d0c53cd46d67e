"""The recorder's side of a session with a PMU: ask for the configuration, then for data.

A PMU does not answer a command that it cannot follow, so every wait has a timeout.

| State        | Sends                                         | Next state                        |
|--------------|-----------------------------------------------|-----------------------------------|
| disconnected | nothing                                       | the link connects: asking         |
| asking       | a request for the configuration, three times  | one arrives: streaming            |
|              | a second apart, then ever slower, up to 60 s  |                                   |
| streaming    | "data on", once for each connection           | it may have changed: asking       |

From any state, a connection that ends or is given up leads to disconnected.
"""

from collections.abc import Callable

from recorder.core import SECOND
from recorder.protocols.c37118.frames import Command, command_frame
from recorder.sources.pmu.link import Link
from recorder.sources.pmu.receiver import Receiver

_ANSWER_NS = SECOND
_LONGEST_BETWEEN_ASKING_NS = 60 * SECOND


class Dialogue:
    def __init__(self, link: Link, idcode: int, cfg: int, unix_s: Callable[[], int]) -> None:
        #: When the present session began; None while there is none.
        self.began_ns: int | None = None
        #: True once data has been asked for in it.
        self.data_requested = False
        self.link = link
        self._idcode, self._unix_s = idcode, unix_s
        usual, other = Command.SEND_CFG2, Command.SEND_CFG3
        # Some PMUs close the connection on a request for a CFG-3, so that is the last resort.
        self._requests = (usual, usual, other) if cfg == 2 else (other, other, usual)
        self._session: object | None = None
        self._asked = self._due_ns = self._unanswered = 0

    @property
    def waits_for_answer(self) -> bool:
        return self._session is not None and 0 < self._asked <= len(self._requests)

    def check_connection(self, receiver: Receiver, now_ns: int) -> None:
        """Notice a new session. Call this before the receiver is given its frames."""
        session = self.link.session(self._idcode)
        if session is self._session:
            return
        if self._session is not None:
            self._unanswered = 0 if self.data_requested else self._unanswered + 1
        self._session, self.data_requested, self._asked = session, False, 0
        self.began_ns = None if session is None else now_ns
        if session is not None:
            self._due_ns = now_ns
            receiver.confirm_configuration(now_ns)

    def send_due_command(self, receiver: Receiver, now_ns: int) -> None:
        """Send one command at most, since some PMUs ignore two that arrive together."""
        if self._session is None:
            return
        if not receiver.needs_configuration:
            self._asked = 0
            if not self.data_requested:
                self.data_requested = True
                self.send(Command.DATA_ON)
        elif now_ns >= self._due_ns:
            # After two sessions without an answer, the third begins with the other request.
            self.send(self._requests[(self._asked + self._unanswered) % len(self._requests)])
            pause_ns = _ANSWER_NS << min(max(self._asked - 2, 0), 6)
            self._asked += 1
            self._due_ns = now_ns + min(pause_ns, _LONGEST_BETWEEN_ASKING_NS)

    def send(self, command: Command) -> None:
        self.link.send(self._idcode, command_frame(self._idcode, command, self._unix_s()))

    def disconnect(self, now_ns: int) -> None:
        self.link.disconnect(self._idcode, now_ns)
        self.began_ns = None if self.began_ns is None else now_ns
