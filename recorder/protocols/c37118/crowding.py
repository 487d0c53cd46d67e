"""Spreads the stamps of a PMU whose FRACSEC does not run through the second.

Such a PMU sends the stated number of frames in each second of SOC, but their FRACSEC counts in
another unit than TIME_BASE, or stands still. A stream is passed on untouched once two frames in a
row are a period apart. Until then its frames are held, for up to two seconds' worth.

Where FRACSEC rises in even steps, it still tells each frame's place in its second, and a lost frame
leaves a gap. Otherwise the frames of each second are counted.
"""

from fractions import Fraction

import numpy as np

from recorder.protocols.net.packed import Bytes, Ints

#: Some frames, and a time by which they had arrived.
Batch = tuple[Bytes, int]

_LEAST_RATE = 4
#: A step within this share of a period is a period. 10**6 is 4.6 % short of 2**20.
_PERIOD_TOLERANCE = 0.02


class FractionCheck:
    def __init__(self, rate_hz: Fraction, time_base: int) -> None:
        #: True while stamps are being replaced.
        self.spreading = False
        self._rate, self._time_base = int(rate_hz), time_base
        self._checking = rate_hz.denominator == 1 and rate_hz >= _LEAST_RATE
        self._was_ordinary = False
        self._held: list[Batch] = []
        #: The FRACSEC of a second's first frame, and its step. None if frames are counted.
        self._line: tuple[float, float] | None = None
        #: The SOC of the last frame that was counted, and the place of the next in that second.
        self._second = self._place = 0

    @property
    def passes_all(self) -> bool:
        return not (self._checking or self.spreading)

    def feed(self, frames: Bytes, arrival_ns: int) -> list[Batch]:
        if self.spreading and self._line and self._places(frames).max() >= self._rate:
            self.spreading, self._checking = False, True  # the PMU has been mended
        if not self._checking:
            return [(self._spread(frames) if self.spreading else frames, arrival_ns)]
        self._held.append((frames, arrival_ns))
        seconds, fractions = self._held_stamps()
        period = self._time_base / self._rate
        steps = np.diff(fractions)[np.diff(seconds) == 0]
        if (np.abs(steps - period) < max(_PERIOD_TOLERANCE * period, 1)).any():
            self._checking, self._was_ordinary = False, True
        elif len(seconds) > 2 * self._rate:
            self._judge()
            self._checking = False
        return [] if self._checking else self._release()

    def flush(self) -> list[Batch]:
        """Judge the held frames by what they show so far, and return them."""
        if self._held:
            self._judge()
            self._checking = not self.spreading
        return self._release()

    def check_again(self) -> None:
        """Say that stamps have begun to clash, as when an ordinary PMU starts to crowd them."""
        self._checking |= self._was_ordinary
        self._was_ordinary = False

    def _held_stamps(self) -> tuple[Ints, Ints]:
        seconds, fractions = _stamps(np.vstack([frames for frames, _ in self._held]))
        return seconds[: 2 * self._rate + 1], fractions[: 2 * self._rate + 1]

    def _release(self) -> list[Batch]:
        held, self._held = self._held, []
        return [(self._spread(frames), at) for frames, at in held] if self.spreading else held

    def _judge(self) -> None:
        seconds, fractions = self._held_stamps()
        turns, period = np.diff(seconds), self._time_base / self._rate
        steps, counts = np.diff(fractions)[turns == 0], np.unique(seconds, return_counts=True)[1]
        if not (turns == 1).any() or not self._rate / 2 <= counts.max() <= self._rate:
            return
        step = float(np.median(steps)) if len(steps) else period
        across = (np.diff(fractions) + self._time_base)[turns == 1]
        crowded = step < period and across.min() > 1.5 * period
        self.spreading = bool(crowded or np.count_nonzero(fractions > self._time_base) > 1)
        self._second = int(seconds[0])
        self._place = max(self._rate - int(np.count_nonzero(seconds == seconds[0])), 0)
        self._line = None
        if step > 0 and (whole := np.rint(steps / step).sum()) > 0:
            step = float(steps.sum() / whole)
            # Where the steps lead back to 0, the first frame of a second may have been lost.
            first = float(fractions.min()) * bool(fractions.max() > (self._rate - 0.5) * step)
            places = (fractions - first) / step
            if np.abs(places - np.rint(places)).max() < 0.25 and places.max() < self._rate - 0.5:
                self._line = first, step

    def _places(self, frames: Bytes) -> Ints:
        """Return the number of each frame within its second."""
        seconds, fractions = _stamps(frames)
        if self._line:
            places: Ints = np.rint((fractions - self._line[0]) / self._line[1]).astype(np.int64)
            return places
        rows = np.arange(len(frames), dtype=np.int64)
        begins = np.diff(seconds, prepend=self._second) != 0
        places = rows - np.maximum.accumulate(np.where(begins, rows, -self._place))
        self._second, self._place = int(seconds[-1]), int(places[-1]) + 1
        return places

    def _spread(self, frames: Bytes) -> Bytes:
        places = self._places(frames).clip(0, self._rate - 1)
        fractions = (places * self._time_base + self._rate // 2) // self._rate
        frames = frames.copy()
        frames[:, 11:14] = fractions.astype(">u4").view(np.uint8).reshape(-1, 4)[:, 1:]
        return frames


def _stamps(frames: Bytes) -> tuple[Ints, Ints]:
    """Return the SOC and the FRACSEC of each frame."""
    words = np.frombuffer(frames[:, 6:14].tobytes(), ">u4").astype(np.int64)
    return words[::2], words[1::2] & 0xFFFFFF
