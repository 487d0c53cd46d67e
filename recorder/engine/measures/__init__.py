"""Measures: what a trigger watches and what a derived channel records.

A measure is one `Measure` (`measure.py`) in the table `MEASURES` (`table.py`). Its function is
given arrays and keeps no state. A `Meter` carries the earlier samples that it needs from block to
block, so that no value depends on how a stream was cut. `Meters` computes each measure of a stream
once for all its triggers. `sets` groups channels into three-phase sets and circuits. To add a
measure, see docs/extending.md.
"""

from recorder.dsp.arrays import Floats

#: A measure at each sample of a block, a row for each channel, set or circuit. NaN is undefined.
Values = Floats
