"""Scenarios for the host's clock, in simulated time."""

import asyncio
import logging
import threading
import time

import pytest

from recorder.core.alarms import Alarms
from recorder.timing.clock import Policy, SystemClock
from recorder.timing.kernel import Discipline, Kernel
from recorder.timing.monitors.base import NoAnswer, NotRunning, Reading
from recorder.timing.scale import Leap
from tests.services import wait_for
from tests.timing.host import (
    HOUR,
    JULY_2031,
    MS,
    NEW_YEAR_2017,
    STA_DEL,
    STA_INS,
    STA_NANO,
    TIME_INS,
    TIME_OK,
    TIME_OOP,
    TIME_WAIT,
    UNSYNCHRONISED,
    US,
    Host,
    ScriptedDaemon,
    SimulatedKernel,
    table,
)
from tests.wire import SECOND

GONE = NotRunning("it is not running")
LOCAL = Reading(None, "it follows only its local reference")
STA_PLL = 1
MARKED = Discipline(TIME_OK, STA_PLL, 300, esterror=20)  # as ntpd leaves it


def good(error_ns=50 * US, leap=0, **more):
    return Reading(error_ns, "following 192.0.2.1", traceable=True, leap=leap, **more)


def passage(host, seconds, every_ns=MS):
    """Return how far the continuous time moved, at each look that it did not move with time."""
    surprises, last_ns = [], host.clock.now_ns()
    for _ in range(seconds * SECOND // every_ns):
        host.kernel.elapsed_ns += every_ns
        now_ns = host.clock.now_ns()
        surprises += [now_ns - last_ns - every_ns] if now_ns != last_ns + every_ns else []
        last_ns = now_ns
    return surprises


@pytest.mark.parametrize(
    ("status", "error_ns"),
    [
        (UNSYNCHRONISED, None),
        (None, None),
        (MARKED, MS),
        (Discipline(TIME_OK, STA_PLL, 35_500, esterror=900), 35_500 * US),
        (Discipline(TIME_OK, STA_PLL | STA_NANO, 500, -100 * MS, 9), 100_500 * US),  # slewing
        (Discipline(TIME_OK, STA_PLL, 500, 2000, 9), 2500 * US),
        (Discipline(TIME_OK, 0, 12_345, esterror=80), 12_345 * US),  # chronyd, outside a container
        (Discipline(TIME_OK, STA_PLL | STA_NANO, 16_000, 3 * MS, 0), None),  # timesyncd
        (Discipline(TIME_OK, STA_NANO, 0, 0, 0), None),  # timesyncd, after a step
        (Discipline(TIME_OK, 0, 500, esterror=16_000_000), None),  # phc2sys or OpenNTPD
        (Discipline(TIME_OK, 0, 4500, esterror=80), None),  # the same, where chronyd ran before
        (Discipline(TIME_OK, STA_PLL, 16_000_000, esterror=16_000_000), None),  # BusyBox
    ],
)
def test_kernel_speaks_only_where_no_daemon_is_found(status, error_ns):
    host = Host(ScriptedDaemon(GONE), kernel=SimulatedKernel(status=status))
    state = host.wait(SECOND)
    assert (state.monitor, state.error_ns, state.traceable) == ("kernel", error_ns, False)
    assert host.alarms.messages() == []


@pytest.mark.parametrize("answer", [LOCAL, NoAnswer("it hangs")])
def test_kernel_does_not_overrule_a_daemon_that_knows_nothing(answer):
    daemon = ScriptedDaemon(answer)
    host = Host(daemon, kernel=SimulatedKernel(status=MARKED))
    assert host.wait(SECOND).error_ns is None
    daemon.answer = GONE
    assert host.wait(SECOND).error_ns is None
    assert host.alarms.messages() == ["clock (chrony): error unknown: it is not running."]


def test_chosen_daemon_that_is_not_running_is_an_alarm_until_it_starts():
    daemon = ScriptedDaemon(GONE)
    host = Host(daemon, kernel=SimulatedKernel(status=MARKED), automatic=False)
    assert (host.wait(SECOND).error_ns, len(host.alarms.messages())) == (None, 1)
    daemon.answer = good()
    assert (host.wait(SECOND).error_ns, host.alarms.messages()) == (50 * US, [])


def test_tighter_of_two_daemons_counts():
    ptp = ScriptedDaemon(good(800), "linuxptp")
    host = Host(ScriptedDaemon(good(2 * MS)), ptp)
    assert (host.wait(SECOND).monitor, host.wait(SECOND).error_ns) == ("linuxptp", 800)
    ptp.answer = GONE
    assert host.wait(100 * SECOND).monitor == "linuxptp"
    assert host.wait(100 * SECOND).monitor == "chrony"


def test_stated_accuracy_is_taken_as_it_is():
    state = Host(fixed_ns=10 * US, automatic=False).wait(HOUR)
    assert (state.monitor, state.error_ns, state.traceable) == ("fixed", 10 * US, False)


@pytest.mark.parametrize("loss", [GONE, LOCAL, NoAnswer("it hangs"), None])
def test_bound_grows_in_holdover_and_returns_with_the_source(loss):
    daemon = ScriptedDaemon(good())
    host = Host(daemon, drift_ppm=10)
    assert host.wait(HOUR).traceable
    daemon.answer, daemon.measuring = loss or daemon.answer, False
    for hours in (1, 2, 3):
        state = host.wait(HOUR)
        assert state.error_ns == 50 * US + hours * 36 * MS
        assert (state.holdover, state.traceable, len(host.alarms.messages())) == (True, False, 1)
    daemon.answer, daemon.measuring = good(), True
    assert (host.wait(SECOND).error_ns, host.alarms.messages()) == (50 * US, [])


def test_daemon_that_ages_its_own_bound_has_the_drift_added():
    state = Host(ScriptedDaemon(good(overdue_ns=1000 * SECOND))).wait(0)
    assert (state.error_ns, state.holdover, state.traceable) == (15_050 * US, True, False)


def test_clock_that_is_being_pulled_does_not_hold_over():
    slewing = ScriptedDaemon(good(SECOND, pulled=True))
    host = Host(slewing)
    slewing.answer = GONE
    assert host.wait(SECOND).error_ns is None

    chrony, ptp = ScriptedDaemon(good()), ScriptedDaemon(good(), "linuxptp")
    host = Host(chrony, ptp)
    chrony.answer, ptp.answer = GONE, Reading(None, "the master is adrift", pulled=True)
    assert host.wait(SECOND).error_ns is None


def test_pi_that_boots_in_the_past_is_stepped_and_then_trusted(caplog):
    daemon = ScriptedDaemon(Reading(None, "not synchronised"))
    host = Host(daemon)
    before_ns = host.clock.now_ns()
    host.kernel.step(72 * HOUR)
    assert host.clock.state().error_ns is None
    daemon.answer = good()
    assert host.wait(SECOND).error_ns == 50 * US
    assert host.clock.now_ns() - before_ns == 72 * HOUR + SECOND
    assert caplog.text.count("the host's clock was stepped by +259200.000000 s") == 1


def test_step_that_the_daemon_did_not_make_counts_until_it_has_measured_again():
    daemon = ScriptedDaemon(good())
    host = Host(daemon)
    host.kernel.step(-3 * SECOND)
    assert host.clock.state().error_ns == 3 * SECOND + 50 * US
    host.wait(SECOND)  # this measurement may have come just before the step
    daemon.measuring = False
    state = host.wait(SECOND)
    assert (state.error_ns, state.traceable) == (3 * SECOND + 50 * US, False)
    daemon.answer, daemon.measuring = good(3 * SECOND), True
    assert host.wait(SECOND).error_ns == 3 * SECOND

    host.kernel.step(3 * SECOND)  # and now `chronyc makestep`
    daemon.answer, daemon.measuring = good(), False
    assert host.wait(SECOND).error_ns == 50 * US


def test_answer_that_a_step_overtook_is_not_used():
    class Overtaken(ScriptedDaemon):
        def ask(self, unix_ns):
            kernel.step(SECOND)
            return super().ask(unix_ns)

    kernel = SimulatedKernel()
    assert Host(Overtaken(good()), kernel=kernel).wait(SECOND).error_ns is None


@pytest.mark.parametrize("late_ns", [0, 4 * MS, 300 * MS])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("announcer", ["table", "kernel", "daemon"])
def test_time_runs_evenly_through_a_leap_second(announcer, step, late_ns, caplog):
    flags = {1: STA_INS, -1: STA_DEL}[step] * (announcer == "kernel")
    leap_ns = (10 if step == 1 else 9) * SECOND + late_ns
    kernel = SimulatedKernel(
        JULY_2031 - 10, [(leap_ns, -step * SECOND)], Discipline(TIME_INS, flags, 0)
    )
    listed = table(Leap(JULY_2031, step), expires_s=JULY_2031 + 10**7)
    daemon = ScriptedDaemon(good(leap=step * (announcer == "daemon")))
    host = Host(daemon, kernel=kernel, scale=listed if announcer == "table" else table())
    first_ns = host.clock.now_ns()
    assert passage(host, 20, 2 * MS) == []
    assert host.scale.leap_within(first_ns, host.clock.now_ns()) == step
    assert host.scale.to_unix(host.clock.now_ns()) == (JULY_2031 + 10 - step) * SECOND
    daemon.answer, kernel.status = good(), Discipline(TIME_WAIT, flags, 0)
    assert host.wait(0).error_ns == 50 * US
    assert [line for line in caplog.records if line.levelno >= logging.WARNING] == []


def test_start_within_the_inserted_second_knows_which_it_is():
    kernel = SimulatedKernel(NEW_YEAR_2017 - 0.5, status=Discipline(TIME_OOP, STA_INS, 0))
    host = Host(kernel=kernel)
    assert host.clock.now_ns() == (NEW_YEAR_2017 + 37) * SECOND - 500 * MS
    assert passage(host, 5) == []


@pytest.mark.parametrize("announcer", ["kernel", "daemon"])
def test_warning_that_is_taken_back_leaves_no_leap(announcer):
    status = Discipline(TIME_INS, STA_INS * (announcer == "kernel"), 0)
    daemon = ScriptedDaemon(good(leap=1) if announcer == "daemon" else GONE)
    host = Host(daemon, kernel=SimulatedKernel(JULY_2031 - 20, status=status), scale=table())
    assert host.scale.leap_near(JULY_2031 * SECOND, 0) == Leap(JULY_2031, 1)
    host.kernel.status, daemon.answer = MARKED, good() if announcer == "daemon" else GONE
    host.wait(SECOND)
    assert passage(host, 30, 100 * MS) == []


def test_warning_outlasts_the_daemon_that_gave_it():
    daemon = ScriptedDaemon(good(leap=1))
    host = Host(daemon, kernel=SimulatedKernel(JULY_2031 - 7200), scale=table())
    daemon.answer = GONE
    host.wait(HOUR)
    assert host.scale.leap_near(JULY_2031 * SECOND, 0) == Leap(JULY_2031, 1)


def test_warning_on_an_ordinary_day_is_logged_and_ignored(caplog):
    host = Host(ScriptedDaemon(good(leap=1)), kernel=SimulatedKernel(JULY_2031 + 9), scale=table())
    host.wait(SECOND)
    assert caplog.text.count("at the end of 2031-07-01 UTC, which cannot be") == 1
    assert host.scale.leap_near((JULY_2031 + 86400) * SECOND, 0) is None


def test_clock_that_runs_through_a_leap_second_unwarned_is_doubted_for_a_day():
    host = Host(ScriptedDaemon(good()), kernel=SimulatedKernel(NEW_YEAR_2017 - 10))
    assert passage(host, 20, 100 * MS) == [SECOND]
    for _ in range(3):
        state = host.wait(7 * HOUR)
    assert (state.error_ns, state.traceable) == (SECOND + 50 * US, False)
    assert "did not take the leap second of 2016-12-31" in host.alarms.messages()[0]
    assert host.wait(4 * HOUR).error_ns == 50 * US


def test_clock_that_is_put_right_after_a_missed_leap_second_is_trusted_again():
    host = Host(kernel=SimulatedKernel(NEW_YEAR_2017 - 10), fixed_ns=MS)
    assert host.wait(900 * SECOND).error_ns == SECOND + MS
    host.kernel.step(-SECOND + 3 * MS)
    assert host.wait(SECOND).error_ns == MS


def test_daemon_that_warned_and_then_slews_is_taken_at_its_word():
    daemon = ScriptedDaemon(good(leap=1))
    host = Host(daemon, kernel=SimulatedKernel(NEW_YEAR_2017 - 10))
    assert host.wait(14 * SECOND).error_ns > SECOND
    daemon.answer = good()
    host.wait(20 * SECOND)
    assert host.wait(64 * SECOND).error_ns == 50 * US


@pytest.mark.parametrize(("begins_h", "lasts_h"), [(-12, 24), (0, 17.4), (-1000 / 3600, 1 / 3.6)])
def test_bound_covers_a_smear_throughout(begins_h, lasts_h):
    kernel = SimulatedKernel(NEW_YEAR_2017 - 30 * 3600)
    host = Host(ScriptedDaemon(good()), kernel=kernel, smearing=True)
    true_ns, host_h, bounds = (NEW_YEAR_2017 - 30 * 3600 + 36) * SECOND, -30, []
    while host_h < 30:
        host_h += 1 / 16
        bounds.append(host.wait(HOUR // 16).error_ns)
        held_back_ns = min(max((host_h - begins_h) / lasts_h, 0), 1) * SECOND
        error_ns = host.clock.now_ns() - true_ns - kernel.elapsed_ns - held_back_ns
        assert abs(error_ns) <= bounds[-1]
    assert bounds[0] == bounds[-1] == 50 * US


@pytest.mark.parametrize(("days", "error_ns"), [(-0.5, SECOND + MS), (30.5, MS), (2, MS)])
def test_smearing_with_an_expired_table_is_suspected_only_at_the_half_years(days, error_ns):
    kernel = SimulatedKernel(JULY_2031 + days * 86400)
    host = Host(ScriptedDaemon(good(MS)), kernel=kernel, scale=table(), smearing=True)
    assert host.wait(SECOND).error_ns == error_ns
    assert not host.scale.covers(host.clock.now_ns())


@pytest.mark.parametrize(("answer", "ruled_out"), [(good(MS), True), (GONE, False)])
def test_expired_table_leaves_the_bound_alone_and_leaps_to_the_daemon(answer, ruled_out):
    kernel = SimulatedKernel(JULY_2031 - 100, status=MARKED)
    host = Host(ScriptedDaemon(answer), kernel=kernel, scale=table())
    assert host.wait(SECOND).error_ns == MS
    assert host.scale.covers(host.clock.now_ns()) == ruled_out
    assert not host.scale.covers(host.clock.now_ns() + HOUR)


def test_daemon_that_hangs_holds_up_neither_the_start_nor_the_readers():
    release, returned = threading.Event(), threading.Event()

    class Hanging(ScriptedDaemon):
        def ask(self, unix_ns):
            release.wait(60)
            returned.set()
            return good()

    async def run():
        await clock.open()
        states = [clock.state(), clock.read()]
        await clock.close()
        return states[0]

    policy = Policy([Hanging(None), ScriptedDaemon(GONE, "linuxptp")])
    clock = SystemClock(table(), policy, kernel=SimulatedKernel(status=MARKED))
    state = asyncio.run(run())
    assert (state.error_ns, state.detail, returned.is_set()) == (None, "no answer yet", False)
    release.set()


def test_bound_of_a_monitor_that_hangs_grows_with_an_alarm():
    host = Host(ScriptedDaemon(good()), drift_ppm=10)
    host.kernel.elapsed_ns += HOUR  # and no answer comes
    state = host.clock.state()
    assert (state.error_ns, state.holdover, state.traceable) == (50 * US + 36 * MS, True, False)
    assert host.alarms.messages() == ["clock (chrony): holdover: there is no new measurement."]


def test_monitor_that_dies_is_an_alarm_and_a_holdover_until_it_is_started_again(monkeypatch):
    monkeypatch.setattr("recorder.timing.clock._ASK_EVERY_S", 0.01)
    daemon, alarms = ScriptedDaemon(good()), Alarms()
    clock = SystemClock(table(), Policy([daemon]), alarms, SimulatedKernel(status=MARKED))
    asyncio.run(clock.open())
    try:
        wait_for(lambda: clock.state().traceable)
        daemon.answer = "not a reading"
        wait_for(lambda: any("chrony monitor failed" in each for each in alarms.messages()))
        assert (clock.state().holdover, clock.state().traceable) == (True, False)
        daemon.answer = good(70 * US)
        wait_for(lambda: clock.state().error_ns == 70 * US)
        assert not clock.state().holdover
    finally:
        asyncio.run(clock.close())


def test_real_clocks_are_read_without_seeing_a_step(caplog):
    clock, before_ns = SystemClock(table()), time.time_ns()
    instants = [clock.read() for _ in range(20000)]
    assert before_ns <= instants[0].unix_ns <= instants[-1].unix_ns <= time.time_ns()
    leads = {(each.time_ns - each.unix_ns, each.unix_ns - each.monotonic_ns) for each in instants}
    assert [lead for lead, _ in leads] == [11 * SECOND]
    assert "stepped" not in caplog.text
    assert 0 <= Kernel().discipline().maxerror <= 16_000_000
