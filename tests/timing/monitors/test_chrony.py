"""The chrony monitor, on reports written by hand and on a real chronyd."""

import os
import signal
import socket
import time

import pytest

from recorder.timing.monitors import chrony
from recorder.timing.monitors.base import NoAnswer, NotRunning
from recorder.timing.monitors.chrony import ChronyMonitor, parse_tracking
from tests import needs
from tests.services import free_port, wait_for
from tests.timing import daemons
from tests.timing.host import MS, US
from tests.wire import SECOND, T0

folder = daemons.folder


def report(
    reference="C0000201", offset="-0.000020000", leap="Normal", age_s=0, interval=64, sources=""
):
    line = f"{reference},192.0.2.1,2,{T0}.000000000,{offset},0.1,0.2,-3.1,0.0,0.1,"
    line += f"0.000300000,0.000007000,{interval}.0,{leap}\n"
    return parse_tracking(line + sources, (T0 + age_s) * SECOND)


def test_bound_is_offset_plus_dispersion_plus_half_the_delay():
    reading = report()
    assert (reading.error_ns, reading.traceable, reading.pulled) == (
        (20 + 7 + 150) * US,
        True,
        False,
    )
    assert report(offset="2.500000000").pulled


@pytest.mark.parametrize(
    ("words", "leap"), [("Normal", 0), ("Insert second", 1), ("Delete second", -1)]
)
def test_leap_warning_is_passed_on(words, leap):
    assert report(leap=words).leap == leap


@pytest.mark.parametrize(
    "state", [{"reference": "7F7F0101"}, {"reference": "4D414E55"}, {"leap": "Not synchronised"}]
)
def test_placeholders_are_no_bound(state):
    reading = report(**state)
    assert (reading.error_ns, reading.traceable, reading.leap) == (None, False, None)


def test_source_is_overdue_after_four_intervals():
    assert [report(age_s=age).overdue_ns for age in (256, 1256)] == [0, 1000 * SECOND]


@pytest.mark.parametrize(
    ("state", "reach", "age_s", "overdue_s"),
    [("*", "17", 300, 0), ("*", "360", 330, 200), ("?", "17", 330, 200), ("*", "377", 1030, 6)],
)
def test_after_a_burst_the_source_is_lost_only_when_its_polls_give_nothing(
    state, reach, age_s, overdue_s
):
    sources = (
        f"^,-,192.0.2.2,1,10,377,5,0.0,0.0,0.1\n^,{state},192.0.2.1,1,6,{reach},5,0.0,0.0,0.1\n"
    )
    assert report(age_s=age_s, interval=2, sources=sources).overdue_ns == overdue_s * SECOND


@pytest.mark.parametrize("offset", ["", "x", "nan", "inf", "1,2"])
def test_unreadable_report_is_no_answer(offset):
    with pytest.raises(NoAnswer, match="cannot be read"):
        report(offset=offset)


def test_host_without_chrony_is_told_so(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(chrony, "RUN_FOLDER", tmp_path / "absent")
    with pytest.raises(NotRunning, match="Install chrony"):
        ChronyMonitor(tmp_path / "socket").ask(0)
    with pytest.raises(NotRunning, match="chronyd is not running"):
        ChronyMonitor(only_if_seen=True).ask(0)


def answer(monitor):
    try:
        return monitor.ask(time.time_ns())
    except NoAnswer:
        return None


def test_real_chronyd_from_unsynchronised_to_following_to_stopped(start, folder, monkeypatch):
    needs.program("chronyc")
    ntp_port, command_port = free_port(socket.SOCK_DGRAM), free_port(socket.SOCK_DGRAM)
    # The client is made to see itself 30 ms off, and -x keeps it from correcting that.
    source = f"server 127.0.0.1 port {ntp_port} minpoll -4 maxpoll -4 offset 0.03"
    commands = [f"cmdport {command_port}", "bindcmdaddress 127.0.0.1"]
    client = daemons.chronyd(start, folder, "client", source, *commands)
    monitor = ChronyMonitor(folder / "client")
    reading = wait_for(lambda: answer(monitor))
    assert (reading.error_ns, "not synchronised" in reading.detail) == (None, True)

    daemons.ntp_server(start, folder, ntp_port)
    local = wait_for(lambda: answer(ChronyMonitor(folder / "server")))
    assert (local.error_ns, local.traceable, "local reference" in local.detail) == (
        None,
        False,
        True,
    )
    for asked in (monitor, ChronyMonitor(port=command_port)):
        reading = wait_for(
            lambda asked=asked: (r := answer(asked)) and (r.error_ns or SECOND) < 100 * MS and r
        )
        assert reading.error_ns > 29 * MS
        assert (reading.detail, reading.leap, reading.overdue_ns) == ("following 127.0.0.1", 0, 0)

    monkeypatch.setattr(chrony, "_TIMEOUT_S", 0.3)
    os.kill(client.popen.pid, signal.SIGSTOP)
    with pytest.raises(NoAnswer, match="does not answer"):
        monitor.ask(0)
    os.kill(client.popen.pid, signal.SIGCONT)
    client.stop()
    monkeypatch.undo()
    with pytest.raises(NotRunning, match="Start it"):
        monitor.ask(0)


def test_real_chronyd_is_not_in_holdover_between_iburst_and_its_next_poll(start, folder):
    needs.program("chronyc")
    port = free_port(socket.SOCK_DGRAM)
    daemons.ntp_server(start, folder, port)
    daemons.chronyd(start, folder, "client", f"server 127.0.0.1 port {port} iburst minpoll 8")
    monitor = ChronyMonitor(folder / "client")
    wait_for(lambda: (reading := answer(monitor)) and reading.error_ns)
    assert monitor.ask(time.time_ns() + 255 * SECOND).overdue_ns == 0


def test_chronyc_that_the_stop_signal_ends_is_no_sign_of_a_dead_chronyd(tmp_path, monkeypatch):
    line = f"C0000201,192.0.2.1,2,{T0}.0,0.0,0.1,0.2,-3.1,0.0,0.1,0.0,0.001,64.0,Normal"
    (chronyc := tmp_path / "chronyc").write_text(
        f'#!/bin/sh\n[ -e "$0.ran" ] || {{ : >"$0.ran"; kill -TERM $$; }}\necho {line}\n'
    )
    chronyc.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert ChronyMonitor().ask(T0 * SECOND).error_ns == MS


@pytest.mark.parametrize("closed", ["chrony", "chrony/chronyd.sock"])
def test_a_socket_that_may_not_be_used_is_no_sign_of_a_dead_chronyd(tmp_path, monkeypatch, closed):
    needs.program("chronyc")
    (tmp_path / "chrony").mkdir()
    (path := tmp_path / "chrony/chronyd.sock").touch()
    # As for a user other than root.
    monkeypatch.setattr(os, "access", lambda at, mode: (at, mode) != (tmp_path / closed, os.W_OK))
    with pytest.raises(NoAnswer, match=r"not permitted to use .*docs/service\.md"):
        ChronyMonitor(path).ask(0)
