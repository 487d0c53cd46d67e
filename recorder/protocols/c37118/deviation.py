"""Recognises a floating-point FREQ that is sent as a deviation from the nominal frequency.

C37.118 has an integer FREQ give the deviation, and a floating-point one the frequency itself. Some
senders give the deviation in both. Each station's valid frames show which kind it is:

| FREQ                                      | Shows                                    |
|-------------------------------------------|------------------------------------------|
| above half the nominal frequency          | a frequency                              |
| within 5 Hz of 0, or 0 with live voltage  | a deviation, if nothing was shown before |
| -5 Hz to just below 0, with live voltage  | a deviation                              |
| anything else, such as 0 on a dead line   | nothing                                  |
"""

from typing import Literal

import numpy as np

from recorder.comtrade.dat.binary import MISSING
from recorder.protocols.c37118.channels import Channels
from recorder.protocols.c37118.configuration import Configuration
from recorder.protocols.c37118.data import Values

FloatFreq = Literal["auto", "absolute", "deviation"]

_LARGEST_DEVIATION_HZ = 5
_LIVE_VOLTS = 50


class FrequencyReader:
    """Give it the values of one configuration's frames, in order."""

    def __init__(self, configuration: Configuration, channels: Channels, sent: FloatFreq) -> None:
        #: How many values were negative on a live line, and yet no deviation in hertz.
        self.negative = 0
        self._channels, self._sent = channels, sent
        self._nominal_hz = {
            column: configuration.stations[each.station].nominal_hz
            for column, each in enumerate(channels.numbers)
            if (each.channel.phase, each.dtype) == ("F", "<f4") and sent != "absolute"
        }
        self._columns = np.array(list(self._nominal_hz), np.intp)
        self._half_hz = max(self._nominal_hz.values(), default=0) / 2
        #: By column, whether it was last seen to hold a deviation.
        self._shown: dict[int, bool] = {}
        self._all_absolute = dict.fromkeys(self._nominal_hz, False)

    def correct(self, values: Values) -> bool:
        """Add the nominal frequency to each deviation. Return whether any was found unasked."""
        if not self._nominal_hz:
            return False
        if self._sent == "auto" and values.unusable is None:
            sent = values.raw.take(self._columns, axis=1)
            if sent.item(sent.argmin()) > self._half_hz:
                self.pass_over()
                return False
        found = False
        for column, nominal_hz in self._nominal_hz.items():
            rows = values.raw[:, column] != MISSING[self._channels.data_type]
            if self._sent == "auto":
                rows &= self._deviations(values, column)
                found |= bool(rows.any())
            values.raw[rows, column] += nominal_hz
        return found

    def need_nothing(self, raw: np.ndarray) -> np.ndarray:
        """Mark the rows of usable values that `correct` would leave as they are, for certain."""
        if self._sent == "deviation" and self._nominal_hz:
            return np.zeros(len(raw), bool)
        return np.asarray((raw.take(self._columns, axis=1) > self._half_hz).all(axis=1))

    def pass_over(self) -> None:
        """Take rows that need nothing."""
        self._shown.update(self._all_absolute)

    def _deviations(self, values: Values, column: int) -> np.ndarray:
        hz = values.raw[:, column]
        valid = np.ones(len(hz), bool) if values.unusable is None else ~values.unusable[:, column]
        high = hz > self._nominal_hz[column] / 2
        small = valid & (np.abs(hz) <= _LARGEST_DEVIATION_HZ)
        live = self._is_live(values, column)
        shows = valid & high | small & live & (hz < 0)
        if column not in self._shown:
            hints = small & ((hz != 0) | live)
            shows |= hints & (shows.cumsum() == 0)
        latest = np.maximum.accumulate(np.where(shows, np.arange(len(hz)), -1))
        deviations = np.where(latest < 0, self._shown.get(column, False), small[latest])
        if latest[-1] >= 0:
            self._shown[column] = bool(deviations[-1])
        self.negative += int(np.count_nonzero(valid & live & (hz < 0) & ~deviations))
        return deviations & ~high

    def _is_live(self, values: Values, column: int) -> np.ndarray:
        numbers, live = self._channels.numbers, np.zeros(len(values.raw), bool)
        for n, each in enumerate(numbers):
            if (each.station, each.role, each.channel.unit) == (
                numbers[column].station,
                "magnitude",
                "V",
            ):
                live |= values.raw[:, n].astype(np.float64) * each.channel.a > _LIVE_VOLTS
        return live
