"""The time scale, leap seconds and zones, and how far the host's clock can be trusted.

`scale` converts between UTC and the recorder's continuous time, and `zones` gives local time.
`clock.SystemClock` reads the host's clock through `kernel` and `continuity`. It asks the `monitors`
for a bound on its error, ages that bound in `holdover`, and passes leap-second warnings to `leaps`.
`stamps` turns the kernel's stamps on frames into arrival times that never jump.
"""
