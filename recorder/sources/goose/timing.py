"""When a GOOSE event happened: by its own stamp if that is plausible, else by its arrival."""

from typing import NamedTuple

from recorder.core import MILLISECOND, SECOND
from recorder.core.quality import TimeQuality, within
from recorder.protocols.goose.message import Message
from recorder.timing.clock import ClockState
from recorder.timing.scale import TimeScale

#: How far the host's clock may be off before sampled values, too, land in the wrong second.
MAX_HOST_ERROR_NS = 500 * MILLISECOND
#: The slowest transfer time that IEC 61850-5 allows a trip.
_TRANSFER_NS = 10 * MILLISECOND
#: A device stamps a contact's first movement, and sends it once the contact has settled.
_SETTLING_NS = 500 * MILLISECOND
_COARSEST_NS = 10 * MILLISECOND
#: Stamps are rounded to this.
_RESOLUTION_NS = 1000
_BY_ARRIVAL = "changes are timed by arrival, since"


class EventTime(NamedTuple):
    time_ns: int
    quality: TimeQuality
    #: What is wrong with the message's own stamp, if anything, in words for the record.
    stamp_fault: str | None = None


def by_arrival(arrival_ns: int, host: ClockState, late_ns: int = 0) -> EventTime:
    """`late_ns` is how long before the arrival the event may have been."""
    basis = "GOOSE times follow arrival at the host"
    if host.error_ns is None:
        return EventTime(arrival_ns, within(None, f"{basis}, whose clock's error is unknown"))
    return EventTime(arrival_ns, within(host.error_ns + _TRANSFER_NS + late_ns, basis))


def event_time(
    message: Message, arrival_ns: int, late_ns: int, host: ClockState, scale: TimeScale
) -> EventTime:
    stamp, arrival = message.t, by_arrival(arrival_ns, host, late_ns)
    if not stamp.synchronised:
        return arrival._replace(stamp_fault=f"{_BY_ARRIVAL} its clock is not synchronised")
    whole_second = stamp.error_ns is None and stamp.unix_ns % SECOND == 0
    time_ns = scale.from_unix(stamp.unix_ns)
    ahead_ns = time_ns - arrival_ns
    if (stamp.error_ns or 0) > _COARSEST_NS or (whole_second and ahead_ns < -_TRANSFER_NS):
        return arrival._replace(stamp_fault=f"{_BY_ARRIVAL} its stamp is too coarse")
    host_error_ns = (
        MAX_HOST_ERROR_NS if host.error_ns is None else min(host.error_ns, MAX_HOST_ERROR_NS)
    )
    if not -(_SETTLING_NS + late_ns) <= ahead_ns <= host_error_ns + _TRANSFER_NS:
        return arrival._replace(
            stamp_fault=f"{_BY_ARRIVAL} its stamp is {ahead_ns / SECOND:+.3f} s off"
        )
    error_ns = stamp.error_ns
    if error_ns is None and arrival.quality.error_ns is not None:
        error_ns = arrival.quality.error_ns + abs(ahead_ns)
    basis = "GOOSE times are the publisher's own stamps"
    # A clock that has stepped by a fraction of a second still says that it is synchronised.
    allowed_ns = 2 * _TRANSFER_NS + (host.error_ns or 0)
    if error_ns is not None and not -(allowed_ns + late_ns) <= ahead_ns <= allowed_ns:
        quality = within(max(error_ns, abs(ahead_ns) + allowed_ns), basis)
        return EventTime(
            time_ns, quality, f"its stamp is {ahead_ns / SECOND:+.3f} s from its arrival"
        )
    return EventTime(time_ns, within(error_ns and max(error_ns, _RESOLUTION_NS), basis))
