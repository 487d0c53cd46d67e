"""The table of leap seconds, announcements, and zones."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from recorder.timing.scale import Leap, installed_time_scale, parse_leap_table
from recorder.timing.zones import Calendar, time_code
from tests.timing.host import JULY_2031, NEW_YEAR_2017, table
from tests.wire import SECOND


def seconds_across(scale, midnight_s):
    """Return how long the two seconds of Unix time around a midnight really last."""
    return (
        scale.from_unix((midnight_s + 1) * SECOND) - scale.from_unix((midnight_s - 1) * SECOND)
    ) / SECOND


@pytest.mark.parametrize(("year", "offset_s"), [(1972, 10), (1980, 19), (2016, 36), (2017, 37)])
def test_installed_table_gives_the_published_offsets_of_tai(year, offset_s):
    unix_ns = int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) * SECOND
    assert installed_time_scale().from_unix(unix_ns) == unix_ns + offset_s * SECOND


def test_table_with_a_deleted_second_is_read():
    scale = parse_leap_table("Leap\t2031\tJun\t30\t23:59:59\t-\tS\n#expires 1950000000 (x)\n")
    assert (seconds_across(scale, JULY_2031), scale.expires_s) == (1, 1_950_000_000)


@pytest.mark.parametrize("step", [1, -1])
def test_announced_leap_counts_once_and_moves_nothing_before_it(step):
    scale = table()
    before = scale.from_unix((JULY_2031 - 2) * SECOND)
    for announced in (step, step, -step):
        scale.announce(Leap(JULY_2031, announced))
    assert seconds_across(scale, JULY_2031) == 2 + step
    stamps = np.array([JULY_2031 - 2, JULY_2031], np.int64) * SECOND
    assert scale.from_unix_array(stamps).tolist() == [before, before + (2 + step) * SECOND]
    assert scale.leap_within(before, before + 3 * SECOND) == step
    scale.withdraw(Leap(JULY_2031, step))
    assert seconds_across(scale, JULY_2031) == 2


@pytest.mark.parametrize(
    "leap",
    [
        Leap(JULY_2031 + 86400, 1),
        Leap(JULY_2031 + 1, 1),
        Leap(JULY_2031, 2),
        Leap(JULY_2031, 0),
        Leap(NEW_YEAR_2017 + 31 * 86400, 1),  # the table knows that there is none
        Leap(NEW_YEAR_2017, -1),
        Leap(86400 * 10**12, 1),
    ],
)
def test_implausible_announcement_is_ignored(leap):
    scale = table()
    scale.announce(leap)
    assert scale.from_unix(10**30) == 10**30 + 11 * SECOND


def test_leap_second_of_the_table_cannot_be_withdrawn():
    scale = table()
    scale.withdraw(Leap(NEW_YEAR_2017, 1))
    assert seconds_across(scale, NEW_YEAR_2017) == 3


@pytest.mark.parametrize(
    ("zone", "month", "code"),
    [
        ("Asia/Kathmandu", 1, "+5h45"),
        ("America/St_Johns", 1, "-3h30"),
        ("America/St_Johns", 7, "-2h30"),
        ("Australia/Lord_Howe", 7, "+10h30"),
        ("Europe/London", 1, "0"),
    ],
)
def test_zone_is_written_as_the_standard_asks(zone, month, code):
    calendar = Calendar(table(), ZoneInfo(zone))
    time_ns = calendar.scale.from_unix(int(datetime(2024, month, 15).timestamp()) * SECOND)
    assert time_code(calendar.local_offset(time_ns)) == code
    assert calendar.stamp_offset(time_ns) == timedelta()
