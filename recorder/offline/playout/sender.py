"""Sends samples on an interface at their own pace, with smpCnt 0 on the host's whole second."""

import errno
import socket
import time
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.core.errors import RecorderError, UsageError
from recorder.protocols.sv.encode import Publisher

_INVALID = 0x0001
_FRAMES_AT_ONCE = 200


def open_interface(interface: str) -> socket.socket:
    try:
        sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except PermissionError:
        message = "not permitted to send frames. Run as root, or grant CAP_NET_RAW."
        raise RecorderError(f"{interface}: {message}") from None
    try:
        sender.bind((interface, 0))
    except (OSError, ValueError):
        sender.close()
        names = ", ".join(name for _, name in socket.if_nameindex())
        raise UsageError(f"{interface}: no such network interface. There are: {names}.") from None
    return sender


def send(
    sender: socket.socket,
    publisher: Publisher,
    rate_hz: int,
    values: NDArray[np.int32],
    quality: NDArray[np.uint32],
    loop: bool,
) -> int:
    """Send until the samples end, and return how late the latest frame was, in nanoseconds."""
    interface, *_, address = sender.getsockname()
    publisher = replace(publisher, source=address.ljust(6, b"\0")[:6])
    asdus, total = publisher.asdus, len(values) + -len(values) % publisher.asdus
    start_ns = time.monotonic_ns() + SECOND - time.time_ns() % SECOND
    start_ns += SECOND * (start_ns - time.monotonic_ns() < SECOND // 20)
    latest_ns = 0
    for first in count(0, _FRAMES_AT_ONCE * asdus):
        if first >= total and not loop:
            break
        stop = first + _FRAMES_AT_ONCE * asdus
        index = np.arange(first, stop if loop else min(stop, total), dtype=np.int64)
        rows = index % len(values)
        words = quality[rows]
        if not loop:
            words[index >= len(values)] = _INVALID  # these only fill the last frame
        frames = publisher.frames(index % rate_hz, values[rows], words)
        for frame, newest in zip(frames, index[asdus - 1 :: asdus].tolist(), strict=True):
            early_ns = start_ns + newest * SECOND // rate_hz - time.monotonic_ns()
            if early_ns > 0:
                time.sleep(early_ns / SECOND)
            latest_ns = max(latest_ns, -early_ns)
            try:
                sender.send(frame.data)
            except OSError as error:
                message = f"{interface}: cannot send: {error.strerror}."
                if error.errno == errno.ENETDOWN:
                    message += f" Bring it up with `ip link set {interface} up`."
                raise RecorderError(message) from None
    return latest_ns
