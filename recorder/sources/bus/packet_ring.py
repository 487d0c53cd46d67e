"""One network interface, read through the kernel's TPACKET_V3 ring."""

import ctypes
import fcntl
import logging
import mmap
import socket
import struct
import threading
from bisect import bisect_left
from contextlib import suppress

import numpy as np

from recorder.core.errors import RecorderError, UsageError
from recorder.protocols import socket_filter
from recorder.protocols.net import tpacket
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.socket_filter import Selection
from recorder.sources.bus.shedding import FAR_BEHIND, Fill

log = logging.getLogger(__name__)

_SOL_PACKET = 263
_ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _IGNORE_OUTGOING = 1, 5, 6, 10, 23
_TPACKET_V3, _PROMISCUOUS, _ETH_P_ALL, _ARPHRD_LOOPBACK = 2, 1, 3, 772
_ATTACH_FILTER, _DETACH_FILTER = 26, 27
_SIOCGIFFLAGS, _IFF_UP = 0x8913, 1

_BLOCK_BYTES = 2**17
_FRAME_BYTES = 2**11  # the kernel checks this, but version 3 packs frames of any size
#: A block is handed over when full or this old, so the fewest blocks last over three seconds.
_RETIRE_MS = 25
_FEWEST_BLOCKS, _MOST_BLOCKS = 128, 896
#: A stream of 4,800 frames a second fills so many blocks a second, and gets three seconds of them.
_BLOCKS_A_SECOND, _HELD_S = 8, 3
#: A read has a fixed cost, so it may take this share of the ring, or else so many bytes. Far
#: behind it takes half as much, for an overload to show while there is room left.
_READ_SHARE, _LEAST_READ_BYTES = 1 / 6, 8 * 2**20


class NoInterfaceError(UsageError):
    """The host has no network interface of that name, or not yet."""


class PacketRing:
    """Listens only. `dropped` counts the frames for which the ring had no room.

    Its `size` in bytes follows from the number of `streams`, unless it is given.
    """

    def __init__(
        self, interface: str, streams: int, selection: Selection, size: int | None = None
    ) -> None:
        self.interface = interface
        self.dropped = 0
        self.backlog, self.fill = False, Fill()
        wanted = min(streams * _BLOCKS_A_SECOND * _HELD_S, _MOST_BLOCKS)
        self._blocks = max(size // _BLOCK_BYTES if size else wanted, _FEWEST_BLOCKS)
        self._next, self._held = 0, np.empty(0, np.int64)
        self._barrier = threading.Lock()
        self._barrier.acquire()
        try:
            self._index = socket.if_nametoindex(interface)
        except (OSError, ValueError):
            names = ", ".join(name for _, name in socket.if_nameindex())
            raise NoInterfaceError(
                f"{interface}: no such network interface. There are: {names}."
            ) from None
        try:
            # Protocol 0 until the ring is ready, or frames of other interfaces would get in first.
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        except PermissionError:
            raise RecorderError(
                f"{interface}: not permitted to capture. "
                "Run as root, or grant CAP_NET_RAW (the systemd unit does)."
            ) from None
        try:
            self.select(selection)
            self._map = self._set_up()
        except OSError as error:
            self._socket.close()
            raise RecorderError(f"{interface}: cannot capture: {error.strerror}.") from None
        self._bytes = np.frombuffer(self._map, np.uint8).reshape(self._blocks, _BLOCK_BYTES)
        self._headers = tpacket.block_headers(self._bytes)

    def select(self, selection: Selection) -> None:
        """Have the kernel pass only these streams. It swaps filters between two frames."""
        if self._attach(selection):
            # The old filter must not stay, or it would keep a new stream out. It also counts
            # against net.core.optmem_max, where 20 kB, as on Debian 12, may not hold two.
            with suppress(FileNotFoundError):
                self._socket.setsockopt(socket.SOL_SOCKET, _DETACH_FILTER, 0)
            if refusal := self._attach(selection):
                log.warning("%s: cannot filter frames in the kernel: %s", self.interface, refusal)

    def _attach(self, selection: Selection) -> str | None:
        """Attach the best filter that the kernel takes, or return why it takes none."""
        refusal = "every filter is too long"
        for program in socket_filter.programs(selection):
            count = len(program) // socket_filter.INSTRUCTION.size
            if count <= socket_filter.MOST_INSTRUCTIONS:
                held = ctypes.create_string_buffer(program)
                request = struct.pack("HP", count, ctypes.addressof(held))
                try:
                    self._socket.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, request)
                    return None
                except OSError as error:
                    refusal = str(error)
        return refusal

    def _set_up(self) -> mmap.mmap:
        size = self._blocks * _BLOCK_BYTES
        request = (_BLOCK_BYTES, self._blocks, _FRAME_BYTES, size // _FRAME_BYTES, _RETIRE_MS, 0, 0)
        self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V3)
        self._socket.setsockopt(_SOL_PACKET, _RX_RING, struct.pack("=7I", *request))
        self._bind()
        return mmap.mmap(self._socket.fileno(), size)

    def _bind(self) -> None:
        # Real cards filter multicast, and a mirror port carries frames addressed to others.
        membership = struct.pack("=iHH8x", self._index, _PROMISCUOUS, 0)
        self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
        self._socket.bind((self.interface, _ETH_P_ALL))
        # Elsewhere outgoing frames are wanted: a simulator may publish from this very machine.
        if self._socket.getsockname()[3] == _ARPHRD_LOOPBACK:
            self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)

    def read(self) -> Frames:
        """Return the frames in the blocks that the kernel has handed over.

        They lie in the ring itself, and are valid until `release` or the next read.
        """
        self.release()
        ready = (self._next + np.arange(self._unread_blocks(), dtype=np.int64)) % self._blocks
        self._fence()
        most = max(len(self._map) * _READ_SHARE, _LEAST_READ_BYTES)
        most /= 2 if len(ready) >= FAR_BEHIND * self._blocks else 1
        taken = ready[: self._headers["used"][ready].cumsum().searchsorted(most) + 1]
        self._held, self._next = taken, (self._next + len(taken)) % self._blocks
        self.backlog = len(taken) < len(ready)
        self.fill = Fill(len(ready) / self._blocks, (len(ready) - len(taken)) / self._blocks)
        return tpacket.decode_blocks(self._bytes, taken)

    def _unread_blocks(self) -> int:
        """The kernel hands blocks over in order, so the first that it still has can be bisected."""
        status = self._headers["status"]

        def is_kernels(ahead: int) -> bool:
            return not status.item((self._next + ahead) % self._blocks) & tpacket.STATUS_USER

        return bisect_left(range(self._blocks - len(self._held)), True, key=is_kernels)

    def unread(self) -> float:
        """Return the share of the ring that waits to be read now."""
        return self._unread_blocks() / self._blocks

    def longest_pause_s(self, streams: int) -> float:
        """Return the time in which so many streams bring as much as one read takes."""
        return _READ_SHARE * self._blocks / (_BLOCKS_A_SECOND * max(streams, 1))

    def release(self) -> None:
        """Give the blocks of the last read back to the kernel."""
        self._fence()
        self._headers["status"][self._held] = 0
        self._held = self._held[:0]

    def _fence(self) -> None:
        """Keep a block's bytes from being read before its status, or after it is given back.

        ARM may reorder memory accesses, and Python has no barrier. But it moves none across the
        release of a lock followed by its acquisition.
        """
        self._barrier.release()
        self._barrier.acquire()

    def check_link(self) -> str | None:
        """Count drops, and follow an adapter that was plugged in again. Return any trouble."""
        _, dropped, _ = struct.unpack("=3I", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 12))
        self.dropped += dropped
        try:
            index = socket.if_nametoindex(self.interface)
            asked = struct.pack("40s", self.interface.encode())
            [flags] = struct.unpack_from("16xH", fcntl.ioctl(self._socket, _SIOCGIFFLAGS, asked))
        except OSError:
            return "the interface is gone"
        if index != self._index:
            with suppress(OSError):
                self._index = index
                self._bind()
        if not flags & _IFF_UP:
            return f"the interface is down. Bring it up with `ip link set {self.interface} up`"
        return None

    def close(self) -> None:
        del self._bytes, self._headers
        with suppress(BufferError):  # a traceback may still hold a block; it goes with that
            self._map.close()
        self._socket.close()
