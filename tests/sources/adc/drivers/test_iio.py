"""Source `iio`, on a folder shaped like sysfs with a FIFO for its device."""

import errno
import os
import shutil

import pytest

from recorder.core.errors import RecorderError
from tests.sources.adc_bench import MS, SECOND, Converter, written_rate
from tests.sources.adc_rigs import IioRig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return IioRig(Converter(fault_s=0.6), tmp_path, monkeypatch)


def while_running(rig, *names):
    """Return the record of a short run, and some attributes as they were during it."""
    seen = {}
    bench = rig.bench([(0.2, lambda: seen.update({name: rig.get(name) for name in names}))])
    [record] = bench.record(1)
    return record, seen


def assert_put_back(rig):
    assert {name: rig.get(name) for name in rig.files} == rig.files


def refuse(monkeypatch, name, number):
    """Have the kernel refuse the first attempt to open a file."""
    real = os.open

    def refusing(path, *arguments, **options):
        if str(path).endswith(name):
            monkeypatch.setattr(os, "open", real)
            raise OSError(number, os.strerror(number))
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refusing)


def test_the_device_is_set_up_and_put_back(rig):
    expected = {
        "buffer/enable": "1",
        "buffer/length": "16384",
        "sampling_frequency": "4000",
        "trigger/current_trigger": "ad7606-dev3",
        "current_timestamp_clock": "monotonic",
        "scan_elements/in_voltage0_en": "1",
        "scan_elements/in_voltage2_en": "0",
        "scan_elements/in_timestamp_en": "1",
    }
    assert while_running(rig, *expected)[1] == expected
    assert_put_back(rig)


def test_the_drivers_scale_and_offset_become_a_and_b(rig):
    rig.put({"in_voltage1_scale": "0.002", "in_voltage_offset": "-100"})
    rig.source["channels"] = [
        {"input": "voltage1", "name": "V", "unit": "mV"},
        {"input": "voltage0", "name": "IA", "unit": "A", "gain": 4000, "offset": 1},
    ]
    [record] = rig.bench().record(1)
    volts, amps = record.file.cfg.analog_channels
    assert (volts.uu, volts.a, volts.b) == ("mV", pytest.approx(0.002), pytest.approx(-0.2))
    assert (amps.a, amps.b, amps.cmin, amps.cmax) == (2, -199, -2048, 2047)
    assert record.counts[:, ::-1].tolist() == rig.converter.counts(0, len(record.counts)).tolist()


def test_without_channels_every_input_is_recorded_in_volts(rig):
    for path in rig.device.glob("scan_elements/in_voltage2_*"):
        path.unlink()
    del rig.source["channels"]
    triggers = {"high": {"channels": "adc.voltage0", "measure": "value", "above": "500 mV"}}
    [record] = rig.bench(triggers=triggers).record(1)
    assert record.file.analog_channel_ids == ["adc.voltage0", "adc.voltage1"]
    rig.converter.check(record)


def test_the_merged_folder_of_newer_kernels_and_a_label(rig):
    shutil.move(rig.device / "scan_elements", rig.device / "buffer0")
    for path in (rig.device / "buffer").iterdir():
        shutil.move(path, rig.device / "buffer0")
    plain = rig.get
    rig.get = lambda name: plain(name.replace("buffer/", "buffer0/"))
    rig.put({"label": "feeder"})
    rig.source["device"] = "feeder"
    rig.converter.check(while_running(rig)[0])


def test_a_timer_is_made_given_the_rate_and_removed(rig):
    timers = rig.folder / "config" / "iio" / "triggers" / "hrtimer"
    timers.mkdir(parents=True)
    rig.put(
        {"../trigger1/name": "recorder-device3", "../trigger1/sampling_frequency": "100.000000"}
    )
    rig.source |= {"trigger": "hrtimer", "configfs": "config"}
    made = []
    names = "trigger/current_trigger", "../trigger1/sampling_frequency", "sampling_frequency"
    update = (0.2, lambda: made.extend([*map(rig.get, names), *os.listdir(timers)]))  # noqa: PTH208
    rig.bench([update]).record(0.5)
    assert made == ["recorder-device3", "4000", "100", "recorder-device3"]
    assert list(timers.iterdir()) == []


def test_a_new_timer_is_not_set_until_udev_has_given_it_to_the_group(rig, monkeypatch):
    (rig.folder / "config" / "iio" / "triggers" / "hrtimer").mkdir(parents=True)
    rate = "../trigger1/sampling_frequency"
    rig.put({"../trigger1/name": "recorder-device3", rate: "100"})
    rig.source |= {"trigger": "hrtimer", "configfs": "config"}
    seen, access = [], os.access

    def slow_udev(path, mode, **options):
        if not str(path).endswith("sampling_frequency"):
            return access(path, mode, **options)
        seen.append(rig.get(rate))
        return len(seen) == 3

    monkeypatch.setattr(os, "access", slow_udev)
    rig.bench([(0.2, lambda: seen.append(rig.get(rate)))]).record(0.5)
    assert seen == ["100", "100", "100", "4000"]


def test_the_devices_own_rate_is_used_unless_one_is_given(rig):
    rig.put({"sampling_frequency": "4000.000000"})
    del rig.source["rate"]
    assert written_rate(while_running(rig)[0]) == 4000


@pytest.mark.parametrize("clock", ["monotonic", "realtime", "its own"])
def test_triggers_that_the_driver_missed_show_in_its_stamps(tmp_path, monkeypatch, clock):
    rig = IioRig(Converter(), tmp_path, monkeypatch)
    to_unix_ns = rig.converter.zero.unix_ns - rig.converter.zero.monotonic_ns
    rig.stamp_offset_ns = {"monotonic": 0, "realtime": to_unix_ns, "its own": 10**15}[clock]
    lost = []

    def miss():
        lost.extend(range(rig.next, rig.next + 3))
        rig.next += 3

    [record] = rig.bench([(2.5, miss)]).record(3.5)
    rig.converter.check(record, lost=lost)
    assert rig.converter.trigger_error_ns(record) < MS


def test_stamps_that_follow_a_stepped_clock_make_no_gap(tmp_path, monkeypatch):
    rig = IioRig(Converter(), tmp_path, monkeypatch)
    rig.stamp_offset_ns = rig.converter.zero.unix_ns - rig.converter.zero.monotonic_ns

    def step():
        rig.converter.clock.step(5 * SECOND)
        rig.stamp_offset_ns += 5 * SECOND

    [record] = rig.bench([(2.5, step)]).record(3.5)
    rig.converter.check(record)
    assert rig.converter.trigger_error_ns(record, 5 * SECOND) < MS


def test_a_device_that_falls_silent_is_started_afresh(rig):
    rig.plugged = False
    bench = rig.bench()
    bench.record(11.5)
    assert bench.states == ["waiting", "retrying", "waiting"]
    assert any("Check its clock or trigger" in alarm for alarm in bench.alarms_seen)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"device": "mcp3008"}, r'no IIO device "mcp3008". There are: iio:device3 \(ad7606\)'),
        ({"sysfs": "nowhere"}, "There is none in .*overlay is loaded"),
        ({"dev": "nowhere"}, "cannot open .*let the recorder see this device"),
        ({"trigger": "x"}, "Use one of: ad7606-dev3, hrtimer"),
        ({"trigger": "hrtimer", "configfs": "nowhere"}, "modprobe iio-trig-hrtimer"),
        ({"channels": [{"name": "IA", "input": "7"}]}, "has: voltage0, voltage1, voltage2"),
        ({"channels": [{"name": "IA", "unit": "A"}]}, "Give `gain`, in A for each V"),
    ],
)
def test_what_is_absent_is_named_and_nothing_is_left_changed(rig, keys, message):
    rig.source |= keys
    with pytest.raises(RecorderError, match=f"^adc: .*{message}"):
        rig.bench().record(1)
    assert_put_back(rig)


@pytest.mark.parametrize(
    ("name", "number", "message"),
    [
        ("dev/iio:device3", errno.EBUSY, "busy. Stop the program that is using"),
        ("dev/iio:device3", errno.EACCES, "Permission denied. .*udev rule"),
        ("in_voltage0_en", errno.EACCES, "Permission denied. .*udev rule"),
        ("in_voltage1_en", errno.EINVAL, "cannot scan these channels together"),
        ("sampling_frequency", errno.EINVAL, "The device offers: 100 200"),
        ("current_trigger", errno.EINVAL, "does not take this `trigger`"),
        ("buffer/enable", errno.EINVAL, "may need a `trigger`"),
    ],
)
def test_what_the_kernel_refuses_comes_with_the_remedy(rig, monkeypatch, name, number, message):
    rig.put({"sampling_frequency_available": "100 200"})
    bench = rig.bench()
    refuse(monkeypatch, name, number)
    with pytest.raises(RecorderError, match=message):
        bench.record(1)
    assert_put_back(rig)


def test_a_driver_that_takes_only_its_own_trigger_names_that_one(rig, monkeypatch):
    rig.put({"../trigger1/name": "pace"})
    rig.source["trigger"] = "pace"
    bench = rig.bench()
    refuse(monkeypatch, "current_trigger", errno.EINVAL)
    with pytest.raises(RecorderError, match='Remove `trigger` to use "ad7606-dev3"'):
        bench.record(1)


def test_a_pause_in_the_first_seconds_is_a_gap_of_the_length_that_the_stamps_show(
    tmp_path, monkeypatch
):
    rig = IioRig(Converter(), tmp_path, monkeypatch)

    def resume():
        rig.plugged = True
        rig.skip()

    events = [(1, lambda: setattr(rig, "plugged", False)), (2.5, resume)]
    [record] = rig.bench(events, record={"pre": "2.5 s", "post": "0.2 s"}).record(3.5)
    rig.converter.check(record, lost=rig.lost)
    assert rig.converter.trigger_error_ns(record) < MS


@pytest.mark.parametrize(("stated", "asked"), [("1", 4000), ("4", None)])
def test_an_ads131e08_has_its_rate_read_and_written_in_kilohertz(rig, stated, asked):
    rig.files |= {"name": "ads131e08", "sampling_frequency": stated}
    rig.put(rig.files)
    rig.source |= {"device": "ads131e08", "rate": asked}
    if asked is None:
        del rig.source["rate"]
    record, seen = while_running(rig, "sampling_frequency")
    assert (written_rate(record), seen) == (4000, {"sampling_frequency": "4"})
    assert_put_back(rig)
