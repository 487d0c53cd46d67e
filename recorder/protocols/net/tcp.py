"""Puts the captured segments of one direction of a TCP connection back in order."""

from heapq import heappop, heappush

SYN = 0x02

#: A hole is waited for this long. The sender may fill it, or the capture may just have missed it.
_HOLE_TIMEOUT_NS = 3 * 10**9
_MOST_WAITING_BYTES = 2**20
#: A segment this far from its place belongs to a new connection whose start was not captured.
_FAR = 2**24


class TcpStream:
    """Each byte comes out once and in order. Where some never came, the rest follow regardless."""

    def __init__(self) -> None:
        self._next: int | None = None  # counts on past the wrap of the sequence numbers
        self._waiting: list[tuple[int, bytes]] = []
        self._waiting_bytes = self._since_ns = 0

    @property
    def waiting(self) -> bool:
        return bool(self._waiting)

    def feed(self, sequence: int, flags: int, payload: bytes, now_ns: int) -> bytes:
        """Return the bytes that this segment makes ready."""
        sequence += bool(flags & SYN)
        if not payload and not flags & SYN:
            return b""
        ready = b""
        ahead = (sequence - (self._next or 0) + 2**31) % 2**32 - 2**31
        if self._next is None or abs(ahead) > _FAR or (flags & SYN and ahead):
            ready, self._next, ahead = self.flush(), sequence, 0
        if ahead == 0 and not self._waiting:
            self._next += len(payload)
            return ready + payload
        if not self._waiting:
            self._since_ns = now_ns
        heappush(self._waiting, (self._next + ahead, payload))
        self._waiting_bytes += len(payload)
        if ready := self._take(skip=self._waiting_bytes > _MOST_WAITING_BYTES):
            self._since_ns = now_ns
        return ready

    def overdue(self, now_ns: int) -> bytes:
        """Return what lies behind holes that have been waited for long enough."""
        return self.flush() if now_ns - self._since_ns > _HOLE_TIMEOUT_NS else b""

    def flush(self) -> bytes:
        return self._take(skip=True)

    def _take(self, skip: bool) -> bytes:
        pieces = []
        while self._next is not None and self._waiting:
            if self._waiting[0][0] > self._next and not skip:
                break
            position, payload = heappop(self._waiting)
            self._waiting_bytes -= len(payload)
            pieces.append(payload[max(self._next - position, 0) :])
            self._next = max(self._next, position + len(payload))
        return b"".join(pieces)
