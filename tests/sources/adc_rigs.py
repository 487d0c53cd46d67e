"""What stands in for the hardware of each source. Each rig offers `source`, `step` and `lost`."""

import errno
import fcntl
import os
import shutil
import struct
import sys
import termios
from collections import namedtuple
from enum import IntEnum
from types import SimpleNamespace

import numpy as np

from tests.sources.adc_bench import MS, SECOND, THRESHOLD, Bench, settings

CHANNELS = [{"name": "IA", "unit": "A", "scale": 1}, {"name": "N", "scale": 1}]


class Rig:
    #: What the device adds to the converter's signed counts.
    offset = 0

    def __init__(self, converter, folder, monkeypatch):
        self.converter, self.folder, self.monkeypatch = converter, folder, monkeypatch
        self.next = 0
        self.lost = []
        self.plugged = True
        self.source = self.build()

    def step(self):
        """Let the device catch up with the clock."""

    def unplug(self):
        self.plugged = False

    def plug(self):
        self.plugged = True

    def skip(self):
        """Lose all that has been taken and not handed over."""
        self.lost += range(self.next, self.converter.taken())
        self.next = self.converter.taken()

    def take(self, stop):
        start, self.next = self.next, max(stop, self.next)
        return self.converter.counts(start, self.next) + self.offset

    def bench(self, events=(), above=THRESHOLD, **more):
        """`events` are pairs of a time in seconds and what to do then."""
        events = list(events)

        def between():
            while events and self.converter.elapsed_s >= events[0][0]:
                events.pop(0)[1]()
            self.step()

        config = settings(self.folder, self.source, above + self.offset, **more)
        return Bench(config, self.converter.clock, between)


def _open_fifo(path):
    if not path.exists():
        os.mkfifo(path)
    fd = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, 2**20)
    return os.fdopen(fd, "wb", buffering=0)


class FifoRig(Rig):
    def build(self):
        self.path = self.folder / "samples.fifo"
        self.pipe = _open_fifo(self.path)
        source = {"type": "raw", "path": self.path.name, "rate": self.converter.rate}
        return source | {"channels": CHANNELS}

    def step(self):
        if self.plugged:
            self.pipe.write(self.take(self.converter.taken()).astype("<i2").tobytes())

    def unplug(self):
        self.plugged = False
        self.pipe.close()

    def plug(self):
        self.plugged, self.pipe = True, _open_fifo(self.path)
        self.skip()


class IioRig(Rig):
    """A folder shaped like sysfs, and a FIFO that, like the kernel's, drops scans when full."""

    stamped = True
    #: What the driver's stamps add to the monotonic timer.
    stamp_offset_ns = 0

    def build(self):
        self.device = self.folder / "sys" / "iio:device3"
        self.node = self.folder / "dev" / "iio:device3"
        self.node.parent.mkdir()
        self.files = {
            "name": "ad7606",
            "in_voltage_scale": "0.5",
            "sampling_frequency": "100",
            "buffer/enable": "0",
            "buffer/length": "2",
            "buffer/watermark": "1",
            "trigger/current_trigger": "",
            "../trigger0/name": "ad7606-dev3",
        }
        self.files |= self.element("voltage0", 0, "be:s12/16>>4")
        self.files |= self.element("voltage1", 1, "le:s24/32>>0")
        self.files |= self.element("voltage2", 2, "le:u16/16>>0", enabled=1)
        if self.stamped:
            self.files |= self.element("timestamp", 7, "le:s64/64>>0")
            self.files["current_timestamp_clock"] = "realtime"
        self._jitter = np.random.default_rng(1)
        self.plug()
        source = {"type": "iio", "device": "ad7606", "sysfs": "sys", "dev": "dev"}
        return source | {"rate": self.converter.rate, "channels": CHANNELS}

    @staticmethod
    def element(name, index, scan_type, enabled=0):
        values = {"en": enabled, "index": index, "type": scan_type}
        return {f"scan_elements/in_{name}_{key}": str(value) for key, value in values.items()}

    def put(self, files):
        for name, text in files.items():
            (self.device / name).parent.mkdir(parents=True, exist_ok=True)
            (self.device / name).write_text(f"{text}\n")

    def get(self, name):
        return (self.device / name).read_text().strip()

    def plug(self):
        self.put(self.files)
        self.plugged, self.pipe = True, _open_fifo(self.node)
        self.enabled = self.next == 0

    def unplug(self):
        self.plugged = False
        self.pipe.close()
        self.node.unlink()
        shutil.rmtree(self.device)

    def step(self):
        if not self.plugged or self.get("buffer/enable") != "1":
            return
        if not self.enabled:
            self.enabled = True
            self.skip()
        size = 16 if self.stamped else 8
        [queued] = struct.unpack("i", fcntl.ioctl(self.pipe, termios.FIONREAD, b"\0" * 4))
        room, first = int(self.get("buffer/length")) - queued // size, self.next
        counts = self.take(min(self.converter.taken(), first + room))
        self.skip()
        fields = {"names": ["a", "b", "t"], "formats": [">i2", "<i4", "<i8"], "offsets": [0, 4, 8]}
        scans = np.full(16 * len(counts), 0xA5, np.uint8).view(np.dtype(fields))
        scans["a"], scans["b"] = counts[:, 0] * 16 + 5, counts[:, 1] + 0x5A000000
        late_ns = self._jitter.integers(2000, 40_000, len(counts))
        scans["t"] = self.converter.timer_ns(first + np.arange(len(counts))) + late_ns
        scans["t"] += self.stamp_offset_ns
        self.pipe.write(scans.view(np.uint8).reshape(-1, 16)[:, :size].tobytes())


class UnstampedIioRig(IioRig):
    stamped = False


class AlsaError(Exception):
    pass


class AlsaRig(Rig):
    """pyalsaaudio over a card whose position moves once a millisecond, as a USB card's does."""

    refusal = None
    #: The card has two inputs and 16 bits, whatever is asked.
    format_name = "S16_LE"

    def build(self):
        names = "CAPTURE NONBLOCK TSTAMP_ENABLE TSTAMP_TYPE_MONOTONIC FORMAT_S16_LE FORMAT_S32_LE"
        library = SimpleNamespace(
            **{f"PCM_{name}": name for name in names.split()},
            ALSAAudioError=AlsaError,
            PCM=self._open,
            pcms=lambda _: ["null", "hw:CARD=Other,DEV=0"],
        )
        self.monkeypatch.setitem(sys.modules, "alsaaudio", library)
        return {"type": "alsa", "device": "hw:1", "rate": self.converter.rate, "channels": CHANNELS}

    def _fail(self, number):
        raise AlsaError(f"{os.strerror(number)} [hw:1]")

    def _open(self, periodsize, **_):
        if self.refusal or not self.plugged:
            self._fail(self.refusal or errno.ENOENT)
        self.period, self.buffer, self.running = periodsize, 8 * periodsize, False
        return self

    def info(self):
        info = {"format_name": self.format_name, "rate": self.converter.rate, "channels": 2}
        return info | {"buffer_size": self.buffer}

    def getformats(self):
        return {self.format_name: 2}

    def getchannels(self):
        return [2]

    def set_tstamp_mode(self, _):
        pass

    set_tstamp_type = set_tstamp_mode

    def close(self):
        self.running = False

    def _position(self):
        ago_ns = self.converter.clock.monotonic_ns() % MS
        return self.converter.clock.monotonic_ns() - ago_ns, self.converter.taken(ago_ns)

    def read(self):
        if not self.plugged:
            self._fail(errno.ENODEV)
        if not self.running:
            self.running = True
            self.skip()
        if self._position()[1] - self.next > self.buffer:
            self.running = False
            return -errno.EPIPE, b""
        counts = self.take(min(self._position()[1], self.next + self.period))
        return len(counts), counts.astype("<i2").tobytes()

    def htimestamp(self):
        stamp_ns, position = self._position()
        return *divmod(stamp_ns, SECOND), position - self.next


class HatError(Exception):
    def __init__(self, address, value):
        super().__init__(value)
        self.address, self.value = address, value


HatIDs = IntEnum("HatIDs", {"MCC_118": 0x142, "MCC_128": 0x146, "MCC_134": 0x143, "MCC_172": 0x145})
Ranges = IntEnum("Ranges", ["BIP_10V", "BIP_5V", "BIP_2V", "BIP_1V"], start=0)
Scan = namedtuple("Scan", "running hardware_overrun buffer_overrun triggered timeout data")


class HatRig(Rig):
    """The daqhats package. It fetches 64 ms of samples at a time, and an overrun ends a scan."""

    model, offset, slope, code_offset = 118, 2048, 1.01, -7.5
    refusal = None

    def build(self):
        self.boards = [(2, HatIDs[f"MCC_{self.model}"]), (0, HatIDs.MCC_134)]
        self.active = self.choked = False
        self.mode = self.range = self.clock_hz = None
        library = SimpleNamespace(
            HatError=HatError,
            HatIDs=HatIDs,
            hat_list=lambda: [SimpleNamespace(address=a, id=i) for a, i in self.boards],
            OptionFlags=SimpleNamespace(NOSCALEDATA=1, NOCALIBRATEDATA=2, CONTINUOUS=16),
            AnalogInputMode=SimpleNamespace(SE=0, DIFF=1),
            AnalogInputRange=Ranges,
            SourceType=SimpleNamespace(LOCAL=0),
            **{f"mcc{self.model}": self._open},
        )
        self.monkeypatch.setitem(sys.modules, "daqhats", library)
        return {"type": "daqhats", "rate": self.converter.rate, "channels": CHANNELS}

    def _open(self, address):
        assert address == 2
        self._answer()
        return self

    def _answer(self):
        if not self.plugged:
            raise HatError(2, "Board not responding.")

    def calibration_coefficient_read(self, key):
        assert isinstance(key, Ranges) == (self.model == 128)
        return self.slope + key / 100, self.code_offset

    def a_in_mode_write(self, mode):
        self.mode = mode

    def a_in_range_write(self, a_in_range):
        self.range = a_in_range

    def a_in_scan_actual_rate(self, channel_count, sample_rate_per_channel):
        return 16e6 / round(16e6 / sample_rate_per_channel)

    def a_in_clock_config_write(self, clock_source, sample_rate_per_channel):
        self.clock_hz = 51200 / round(51200 / sample_rate_per_channel)

    def a_in_clock_config_read(self):
        return SimpleNamespace(sample_rate_per_channel=self.clock_hz, synchronized=True)

    def a_in_scan_start(self, channel_mask, samples_per_channel, *rate_and_options):
        if self.active or self.refusal:
            raise HatError(2, "A scan is already active.")
        assert len(rate_and_options) == (1 if self.model == 172 else 2)
        assert rate_and_options[-1] == 16 | 1 | 2
        self.mask, self.buffer, self.active = channel_mask, max(samples_per_channel, 10_000), True
        self.skip()
        self.first = self.next

    def a_in_scan_read_numpy(self, samples_per_channel, timeout):
        assert self.active
        assert samples_per_channel < 0
        self._answer()
        if self.choked:
            self.choked = False
            return Scan(False, True, False, True, False, np.empty(0))
        bunch = round(0.064 * self.converter.rate)
        fetched = self.first + (self.converter.taken(MS // 4) - self.first) // bunch * bunch
        if fetched - self.next > self.buffer:
            return Scan(False, False, True, True, False, np.full(2 * self.buffer, 4095.0))
        return Scan(True, False, False, True, False, self.take(fetched).ravel().astype(float))

    def a_in_scan_stop(self):
        self._answer()

    def a_in_scan_cleanup(self):
        self.active = False


RIGS = {
    "raw": FifoRig,
    "iio": IioRig,
    "iio without stamps": UnstampedIioRig,
    "alsa": AlsaRig,
    "daqhats": HatRig,
}
