"""Sources that are analog-to-digital converters.

A `driver.Driver` gives only counts; those built in are in `drivers`. One `source` serves them all.
It opens the driver again when that fails, finds lost samples from `stamps`, times the samples with
`timeline` and `rate_fit`, and calibrates them with `channels`.
"""
