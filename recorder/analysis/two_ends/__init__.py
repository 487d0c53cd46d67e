"""The distance to a fault from the records of both ends of a line.

`terminal` reduces one end's fault to the few phasors that the other needs, and `locate` gives the
answer from two such sets. It uses `synchronism` for the clocks and the line's charging, and
`meeting` and `fit` for the place. `records` does all that for two files, and `pairing` finds which
of a far recorder's faults is the one seen here.
"""
