"""What every layer speaks: blocks of samples, their time quality, units, errors and alarms.

A time is an integer: TAI nanoseconds since 1970, with no leap seconds.
"""

MILLISECOND = 1_000_000
SECOND = 1_000_000_000
