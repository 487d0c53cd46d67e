"""The host's zone at dates that a 32-bit C library cannot hold."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from recorder.timing.zones import zone_offset


class On32Bits(datetime):
    def astimezone(self, zone=None):
        if not 1902 <= self.year <= 2037:
            raise OverflowError("timestamp out of range for platform time_t")
        return super().astimezone(zone)


@pytest.fixture
def central_europe(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize("kind", [datetime, On32Bits])
@pytest.mark.parametrize("zone", [UTC, None])
@pytest.mark.parametrize(
    ("date", "hours"),
    [((2026, 7, 1), 2), ((2040, 3, 24), 1), ((2040, 3, 26), 2), ((2100, 1, 1), 1)],
)
def test_summer_time_is_kept_past_2037(central_europe, kind, zone, date, hours):
    assert zone_offset(kind(*date, tzinfo=zone), None) == timedelta(hours=hours)
