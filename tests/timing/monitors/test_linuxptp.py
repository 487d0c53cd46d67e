"""The PTP monitor, on data sets written by hand and on a real ptp4l."""

import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from recorder.timing.monitors import card, ptp_management
from recorder.timing.monitors.base import NoAnswer, NotRunning
from recorder.timing.monitors.linuxptp import PtpMonitor
from recorder.timing.monitors.ptp_management import DataSets, Port
from recorder.timing.scale import Leap, TimeScale
from tests import namespaces, needs
from tests.services import wait_for
from tests.timing import daemons
from tests.timing.host import HOUR, MS, US
from tests.wire import SECOND, T0

folder, inside = daemons.folder, namespaces.inside

MASTER, UNCALIBRATED, SLAVE = 6, 8, 9
LEAP_61, LEAP_59, OFFSET_VALID, PTP_TIME, TRACEABLE = 1, 2, 4, 8, 16
PORT_PROPERTIES_NP = 0xC004
GPS = OFFSET_VALID | PTP_TIME | TRACEABLE
LOCKED = DataSets(
    (Port(MASTER, False, "eth0"), Port(SLAVE, False, "eth1")), -300, 9000, 1, 6, 0x21, 37, GPS
)


def scale(expires_s=2**33):
    """Return a table by which TAI is 37 s ahead."""
    return TimeScale([Leap(86400, 27)], expires_s)


def judged(expires_s=2**33, **changes):
    return PtpMonitor(scale(expires_s)).judge(replace(LOCKED, **changes), T0 * SECOND)


@pytest.mark.parametrize(
    ("accuracy", "ns"),
    [(0x20, 25), (0x21, 100), (0x23, US), (0x28, 250 * US), (0x2F, SECOND), (0x30, 10 * SECOND)],
)
def test_bound_is_offset_plus_path_plus_the_grandmasters_accuracy(accuracy, ns):
    reading = judged(clock_accuracy=accuracy)
    assert (reading.error_ns, reading.traceable) == (300 + 9000 + ns, True)


@pytest.mark.parametrize(
    ("changes", "cause", "pulled"),
    [
        ({"ports": (Port(MASTER, False, "eth1"),)}, "follows no master", False),
        ({"ingress_ns": 0}, "not yet measured", False),
        ({"path_delay_ns": 0}, "not yet measured", False),
        ({"clock_class": 248}, "class 248", True),
        ({"clock_class": 13}, "class 13", True),
        ({"flags": GPS - PTP_TIME}, "arbitrary", True),
        ({"clock_accuracy": 0xFE}, "accuracy", True),
        ({"flags": GPS - OFFSET_VALID, "utc_offset_s": 0}, "offset of UTC", True),
    ],
)
def test_master_that_is_not_tied_to_utc_gives_no_bound(changes, cause, pulled):
    reading = judged(**changes)
    assert (reading.error_ns, cause in reading.detail, reading.pulled) == (None, True, pulled)


@pytest.mark.parametrize(
    "changes",
    [
        {"clock_class": 187},
        {"flags": GPS - TRACEABLE},
        {"ports": (Port(UNCALIBRATED, False, "eth1"),)},
    ],
)
def test_degraded_chain_gives_a_bound_but_is_not_traceable(changes):
    assert (judged(**changes).error_ns, judged(**changes).traceable) == (9400, False)


def test_utc_offset_that_a_valid_table_contradicts_counts_as_error():
    assert judged(utc_offset_s=36).error_ns == SECOND + 9400
    assert judged(expires_s=T0 - 1, utc_offset_s=38).error_ns == 9400


def test_leap_flags_are_passed_on():
    assert [judged(flags=GPS | flag).leap for flag in (0, LEAP_61, LEAP_59)] == [0, 1, -1]


def test_one_lucky_offset_does_not_tighten_the_bound_and_a_stale_one_changes_nothing():
    monitor = PtpMonitor(scale())
    offsets = enumerate([50_000, 0, 0, 0, 0], 1)
    sets = [replace(LOCKED, ingress_ns=n, offset_ns=offset) for n, offset in offsets]
    readings = [monitor.judge(each, T0 * SECOND) for each in [sets[0]] * 6 + sets[1:]]
    assert len(set(readings[:6])) == 1
    assert [reading.error_ns for reading in readings[6:]] == [59_100] * 3 + [9100]


@pytest.mark.parametrize("host_off_ns", [0, 4 * US, -37 * SECOND])
def test_with_hardware_stamps_the_hosts_distance_from_the_card_counts(
    host_off_ns, monkeypatch, tmp_path
):
    class Clocks:
        """A stand-in for a card that keeps TAI. Each reading of the host's clock takes 200 ns."""

        now_ns = T0 * SECOND

        def time_ns(self):
            self.now_ns += 200
            return self.now_ns + host_off_ns

        def clock_gettime_ns(self, clock_id):
            assert Path(f"/proc/self/fd/{~(clock_id >> 3)}").resolve() == device
            return self.now_ns + 100 + 37 * SECOND

    device = tmp_path / "ptp0"
    device.touch()
    monkeypatch.setattr(card, "time", Clocks())
    sets = replace(LOCKED, ports=(Port(SLAVE, True, "eth1"),))
    reading = PtpMonitor(scale(), device=device).judge(sets, T0 * SECOND)
    assert reading.error_ns == 300 + 100 + abs(host_off_ns) + 100


def test_card_whose_clock_cannot_be_found_or_read_gets_its_remedy(monkeypatch):
    with pytest.raises(NoAnswer, match=r"Set `clock\.ptp_device`"):
        judged(ports=(Port(SLAVE, True, "lo"),))
    monkeypatch.setattr(card, "clock_of", {"eth1": Path("/dev/ptp-absent")}.get)
    with pytest.raises(NoAnswer, match="cannot read the clock /dev/ptp-absent"):
        judged(ports=(Port(SLAVE, True, "eth1"),))


@pytest.mark.parametrize(("peer_delay_ns", "error_ns"), [(2000, 2400), (0, None)])
def test_peer_to_peer_port_has_its_own_path_delay(peer_delay_ns, error_ns):
    ports = (
        Port(MASTER, False, "eth0", b"", 50_000),
        Port(SLAVE, False, "eth1", b"", peer_delay_ns),
    )
    assert judged(ports=ports, path_delay_ns=0).error_ns == error_ns


@pytest.mark.parametrize(
    ("card_lead_ns", "stamp_lead_s", "stated", "expected"),
    [
        (None, 0, None, 9400),  # no card, so software stamps
        (-HOUR, 0, None, 9400),  # a card that is not used
        (37 * SECOND + 4 * US, 37, None, 4400),  # with phc2sys
        (100 * SECOND, 100, None, 63 * SECOND + 400),  # without it
        (None, 37, None, "ptp_device"),
        (0, 0, None, "ptp_stamps"),
        (0, 0, False, 9400),
        (0, 0, True, 37 * SECOND + 400),  # the host keeps TAI
    ],
)
def test_kind_of_stamps_is_worked_out_where_the_socket_does_not_tell(
    card_lead_ns, stamp_lead_s, stated, expected, monkeypatch
):
    monkeypatch.setattr(card, "lead_ns", lambda _: (card_lead_ns, card_lead_ns))
    device = None if card_lead_ns is None else Path("ptp0")
    monitor = PtpMonitor(scale(), device=device, hardware_stamps=stated)
    ingress_ns = (T0 + stamp_lead_s - 1) * SECOND
    sets = replace(LOCKED, ports=(Port(SLAVE, None, "", b"absent"),), ingress_ns=ingress_ns)
    if isinstance(expected, str):
        with pytest.raises(NoAnswer, match=expected):
            monitor.judge(sets, T0 * SECOND)
    else:
        assert monitor.judge(sets, T0 * SECOND).error_ns == expected


@pytest.mark.parametrize("reply", [b"", b"hello", bytes(48) + b"\0\1\0\2\xc0\0"])
def test_socket_of_something_else_is_no_answer(reply, folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other, ThreadPoolExecutor() as pool:
        other.bind(str(folder / "other"))
        other.settimeout(20)
        pool.submit(lambda: other.sendto(reply, other.recvfrom(100)[1]))
        with pytest.raises(NoAnswer, match="Is it ptp4l's socket"):
            PtpMonitor(scale(), folder / "other").ask(0)


@pytest.mark.parametrize(("delay", "read_only"), [("-E", False), ("-P", True)])
def test_real_ptp4l_from_listening_to_following_to_stopped(
    delay, read_only, start, namespace, inside, folder, monkeypatch
):
    def ask(domain=7):
        monitor = PtpMonitor(scale(expires_s=0), path, domain)
        return inside(monitor.ask, time.time_ns())

    def pmc(name, request):
        options = ["-u", "-b", "0", "-d", "7", "-i", folder / "pmc", "-s", folder / name]
        command = [*namespace, needs.program("pmc"), *options, request]
        return subprocess.check_output(command, text=True, timeout=20)

    def claim(clock_class, utc_offset_s, leap61):
        quality = f"clockClass {clock_class} clockAccuracy 0x29 offsetScaledLogVariance 0xffff"
        flags = f"leap61 {leap61} leap59 0 currentUtcOffsetValid 1 ptpTimescale 1 timeTraceable 1"
        settings = f"{quality} currentUtcOffset {utc_offset_s} {flags} frequencyTraceable 1"
        pmc("master", f"SET GRANDMASTER_SETTINGS_NP {settings} timeSource 0x20")

    options = [delay, "--domainNumber=7"]
    slave = daemons.ptp4l(start, namespace, folder / "slave", "a1", "-s", *options)
    path = folder / ("slavero" if read_only and (folder / "slavero").exists() else "slave")
    if read_only and path.name == "slave":
        # linuxptp 3 has no read-only socket, so go without what that one refuses.
        asked = [each for each in ptp_management._ASKED if each != PORT_PROPERTIES_NP]
        monkeypatch.setattr(ptp_management, "_ASKED", asked)
    assert ask().detail == "ptp4l follows no master"
    master = daemons.ptp4l(start, namespace, folder / "master", "a0", *options)
    assert wait_for(lambda: "class 248" in (r := ask()).detail and r).error_ns is None

    # Both read the machine's one clock, so the slave's is off by whatever offset is claimed.
    claim(6, 0, leap61=0)
    reading = wait_for(lambda: (r := ask()).error_ns and r.error_ns < 100 * MS and r)
    assert reading.error_ns > MS
    assert (reading.detail, reading.leap) == ("following a grandmaster of class 6 on a1", 0)
    claim(7, 37, leap61=1)  # ptp4l 3 takes up a new offset only when the class changes too
    reading = wait_for(lambda: (r := ask()).error_ns and r.error_ns > SECOND and r)
    witness = pmc("slave", "GET TIME_STATUS_NP").split("master_offset")[1].split()[0]
    assert reading.error_ns == pytest.approx(int(witness), abs=100 * MS)
    assert (round(reading.error_ns / SECOND), reading.leap) == (37, 1)

    master.stop()
    wait_for(lambda: ask().detail == "ptp4l follows no master")
    monkeypatch.setattr(ptp_management, "_TIMEOUT_S", 0.2)
    with pytest.raises(NoAnswer, match=r"Set `clock\.ptp_domain`"):
        ask(domain=0)
    slave.stop()
    with pytest.raises(NotRunning, match="no ptp4l at"):
        ask()
