"""Source `type: daqhats`: the MCC 118, 128 and 172 boards for the Raspberry Pi.

The library is asked for bare codes. Its factory calibration goes into each channel's `a` and `b`.
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PlainValidator

from recorder.config.fields import WholeNumber, Word
from recorder.core import MILLISECOND, SECOND
from recorder.core.errors import RecorderError, UsageError
from recorder.core.units import parse_quantity
from recorder.sources.adc.driver import BUFFER_S, Driver, Input, Reading, Setup, import_extra
from recorder.sources.adc.settings import DriverSettings, Rate, choose_inputs


@dataclass(frozen=True)
class _Board:
    inputs: int
    limits: tuple[int, int]
    ranges_v: tuple[int, ...]
    #: From one input to the next, where they share a converter.
    skew_ns: int
    #: The delay of the converter's filter, in sample periods, from the maker's board overview.
    filter_samples: int = 0


_BOARDS = {
    118: _Board(8, (0, 2**12 - 1), (10,), 8000),
    128: _Board(8, (0, 2**16 - 1), (10, 5, 2, 1), 9800),
    172: _Board(2, (-(2**23), 2**23 - 1), (5,), 0, 39),
}
_SHARED_CONVERTER_HZ, _FASTEST_172_HZ = 100_000, 51_200
#: An allowance for fetching samples from the board, which no observation of them can reveal.
_TRANSFER_NS = MILLISECOND
_LIBRARY = "It also needs the maker's C library, which install.sh in its repository builds."


def _volts(typed: Any) -> float:
    volts = parse_quantity(str(typed).lstrip("±")).to("V")
    if volts is None:
        raise ValueError("write the largest voltage, such as 5 V")
    return volts


class DaqhatsSettings(DriverSettings):
    _unit = "V"

    address: Annotated[WholeNumber, Field(le=7)] | None = None
    rate: Rate
    range: Annotated[float, PlainValidator(_volts)] | None = None
    mode: Word[Literal["single", "differential"]] | None = None


class DaqhatsDriver(Driver[DaqhatsSettings]):
    Settings = DaqhatsSettings
    #: The addresses being scanned. The library lets a second user change a board's settings.
    _in_use: ClassVar[set[int]] = set()

    def open(self, cleanup: ExitStack) -> Setup:
        range_v = self._plan()
        if self._address in self._in_use:
            raise UsageError(f"the {self._about} is read by another source. Remove one.")
        self._in_use.add(self._address)
        cleanup.callback(self._in_use.discard, self._address)
        try:
            self._hat = getattr(self._library, f"mcc{self._model}")(self._address)
            self._rate_hz = self._configure(range_v)
            inputs = [self._input(number, range_v) for number in self._numbers]
            self._started_ns: int | None = self._start()
        except self._library.HatError as error:
            raise self._refusal(error) from None
        cleanup.callback(self._stop)
        period_ns, delayed = SECOND / self._rate_hz, _BOARDS[self._model].filter_samples
        return Setup(
            self._rate_hz,
            inputs,
            about=self._about,
            # The filter's delay is stated only to a whole period.
            latency_ns=_TRANSFER_NS + (round(period_ns) if delayed else 0),
            delay_ns=round(delayed * period_ns),
        )

    def _needs_device_of(self, running: Self) -> bool:
        self._plan()
        return self._address == running._address

    def _foresee(self, running: Self) -> Setup:
        limits = _BOARDS[self._model].limits
        return Setup(self.settings.rate, [Input(str(n), limits, unit="V") for n in self._numbers])

    def _plan(self) -> int:
        """Find the board and check the settings, without touching it. Return the range in volts."""
        self._library = import_extra("daqhats", "daqhats", "daqhats", _LIBRARY)
        self._model, self._address = self._find()
        self._about = f"MCC {self._model} at address {self._address}"
        board, settings = _BOARDS[self._model], self.settings
        range_v = round(settings.range or board.ranges_v[0])
        if settings.range not in (None, *board.ranges_v):
            offered = ", ".join(f"{volts} V" for volts in board.ranges_v)
            raise UsageError(f"the {self._about} has no such `range`. Use one of: {offered}.")
        if settings.mode and self._model != 128:
            raise UsageError(f"the {self._about} has no choice of `mode`. Remove it.")
        count = board.inputs // (2 if settings.mode == "differential" else 1)
        self._numbers = sorted(set(choose_inputs(settings, [str(n) for n in range(count)])))
        fastest_hz = (
            _SHARED_CONVERTER_HZ // len(self._numbers) if board.skew_ns else _FASTEST_172_HZ
        )
        if settings.rate > fastest_hz:
            raise UsageError(
                f"the {self._about} takes at most {fastest_hz} samples a second on "
                f"{len(self._numbers)} channels. Lower `rate`."
            )
        return range_v

    def _find(self) -> tuple[int, int]:
        """Return the model and the address of the board to read."""
        models = {getattr(self._library.HatIDs, f"MCC_{model}"): model for model in _BOARDS}
        boards = [(models[h.id], h.address) for h in self._library.hat_list() if h.id in models]
        found = [board for board in boards if self.settings.address in (None, board[1])]
        if len(found) == 1:
            return found[0]
        if not boards:
            raise RecorderError(
                "no MCC 118, 128 or 172 is found. Check that the maker's C library is installed "
                "(install.sh), and run `sudo daqhats_read_eeproms` after changing boards."
            )
        listed = ", ".join(f"{address} (MCC {model})" for model, address in boards)
        if found:
            raise UsageError(f"there are several boards. Set `address` to one of: {listed}.")
        raise RecorderError(f"no board has address {self.settings.address}. There are: {listed}.")

    def _refusal(self, error: Exception) -> RecorderError:
        cause = str(getattr(error, "value", error)).rstrip(".")
        if "active" in cause or "running" in cause:
            remedy = "Stop the program that is scanning it."
        else:
            remedy = (
                "Check that the board is seated, that SPI is on, and that the recorder's user is "
                "in the groups spi and gpio."
            )
        return RecorderError(f"{self._about}: {cause}. {remedy}")

    def _configure(self, range_v: int) -> float:
        """Set the board up, and return the nearest rate that its clock can give."""
        library, hat, asked_hz = self._library, self._hat, self.settings.rate
        if self._model == 172:
            hat.a_in_clock_config_write(library.SourceType.LOCAL, asked_hz)
            return float(hat.a_in_clock_config_read().sample_rate_per_channel)
        if self._model == 128:
            modes = library.AnalogInputMode
            hat.a_in_mode_write(modes.DIFF if self.settings.mode == "differential" else modes.SE)
            hat.a_in_range_write(self._range(range_v))
        return float(hat.a_in_scan_actual_rate(len(self._numbers), asked_hz))

    def _range(self, range_v: int) -> Any:
        return getattr(self._library.AnalogInputRange, f"BIP_{range_v}V")

    def _input(self, number: int, range_v: int) -> Input:
        board = _BOARDS[self._model]
        step_v = 2 * range_v / (board.limits[1] - board.limits[0] + 1)
        # The 128 is calibrated by range and the others by input, and the 172 by another formula.
        key = self._range(range_v) if self._model == 128 else number
        slope, offset = self._hat.calibration_coefficient_read(key)
        zero_v = -offset * slope * step_v if self._model == 172 else offset * step_v - range_v
        skew_ns = self._numbers.index(number) * board.skew_ns
        return Input(
            str(number),
            board.limits,
            unit="V",
            scale=slope * step_v,
            offset=zero_v,
            skew_ns=skew_ns,
        )

    def _start(self) -> int:
        """Start a scan, and return a time by which it had begun."""
        flags = self._library.OptionFlags
        options = flags.CONTINUOUS | flags.NOSCALEDATA | flags.NOCALIBRATEDATA
        mask = sum(1 << number for number in self._numbers)
        rate = () if self._model == 172 else (self.settings.rate,)
        self._hat.a_in_scan_start(mask, int(BUFFER_S * self._rate_hz), *rate, options)
        return self._clock.monotonic_ns()

    def _stop(self) -> None:
        for step in (self._hat.a_in_scan_stop, self._hat.a_in_scan_cleanup):
            with suppress(self._library.HatError):
                step()

    def read(self) -> Iterator[Reading]:
        if self._started_ns is not None:
            # The library hands samples over in bunches, so the start is the best guide to time.
            started_ns, self._started_ns = self._started_ns, None
            yield Reading(taken_ns=started_ns)
        try:
            scan = self._hat.a_in_scan_read_numpy(-1, 0)
            # A buffer that has overrun has new samples written over its oldest.
            if not scan.buffer_overrun:
                yield Reading(scan.data.reshape(-1, len(self._numbers)))
            if scan.buffer_overrun or scan.hardware_overrun:
                self._stop()
                self._started_ns = self._start()
                yield Reading(lost=1, overrun=True)
            elif not scan.running:
                raise RecorderError(f"{self._about}: the scan has stopped.")
        except self._library.HatError as error:
            raise self._refusal(error) from None
