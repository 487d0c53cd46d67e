"""The built-in drivers: `iio`, `alsa`, `daqhats` and `raw`.

`sysfs` sets an IIO device's attributes, `raw_links` has the files and sockets of `raw`, and
`interleaved` cuts bytes into rows of samples.
"""
