"""From the sums over their windows to the values of reports, for many streams as one array.

Each step works element by element, so no value depends on which others are computed with it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import DataType
from recorder.dsp import synchrophasor
from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.circuit import complex_power, sequence
from recorder.protocols.c37118.data import INVALID
from recorder.protocols.c37118.encode import PMU_ERROR
from recorder.sources.computed.phasors.layout import Layout
from recorder.sources.computed.phasors.windows import Place, Sums


class Values(NamedTuple):
    """A row for each report. `stat` has the bits of STAT that tell of bad data."""

    raw: NDArray[np.float32]
    unusable: NDArray[np.bool_]
    stat: NDArray[np.uint16]
    #: Whether the row has an unusable value or a bit in `stat`.
    is_marked: list[bool]


class Estimates:
    """One poll's reports of all streams whose `Layout.shape` is that of this layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._added: list[tuple[Floats, Floats, Floats, int, int, float]] = []
        #: The number of reports so far, and so the row of the next in `values`.
        self.rows = 0

    def add(self, place: Place, sums: Sums, scales: Floats) -> None:
        """Add a run of reports. `scales` has the size of a count in each channel."""
        self._added.append((*sums, scales, place.reports, place.number - self.rows, place.later_s))
        self.rows += place.reports

    @cached_property
    def values(self) -> Values:
        """It is computed when first read, and nothing may be added after that."""
        # numpy rounds a lone complex product otherwise than one in a row, so none is left alone.
        added = self._added * (2 if self.rows == 1 else 1)
        of_samples, of_squares, of_runs, reports, offsets, moments_s = zip(*added, strict=True)
        sums, channels = np.concatenate(of_samples), len(self._layout.columns)
        scales = np.array(of_runs).T.repeat(reports, axis=1)
        numbers = np.array(offsets, np.int64).repeat(reports) + np.arange(len(sums))
        with np.errstate(all="ignore"):
            z = np.multiply(sums[:, :channels].view(np.complex128).T, scales, order="C")
            squares = np.concatenate(of_squares).T * scales[list(self._layout.reference)] ** 2
            table = self._table(z, squares.sum(axis=0), numbers, np.repeat(moments_s, reports))
            raw = table.T.astype(np.float32, order="C")
        stat, unusable = np.zeros(len(raw), np.uint16), ~np.isfinite(raw)
        if can_clip := sums.shape[1] > channels:
            stat[np.isnan(sums[:, -1, 0])] = PMU_ERROR
        if not (can_clip or unusable.any()):
            return Values(raw, unusable, stat, [])
        raw[unusable] = MISSING[DataType.FLOAT32]
        stat[unusable[:, : min(self._layout.stream.optional)].any(axis=1)] = INVALID
        return Values(raw, unusable, stat, (unusable.any(axis=1) | (stat > 0)).tolist())

    def _table(
        self, z: Phasors, mean_square: Floats, numbers: NDArray[np.int64], later_s: Floats
    ) -> Floats:
        """Return (analog channels, reports). `z` is (z, z', z'' and mean, channels, reports)."""
        layout, nominal_hz = self._layout, self._layout.stream.frequency_hz
        skews_s = np.array(layout.skews_s)[:, None] if any(layout.skews_s) else 0.0
        own = synchrophasor.phasors(z, layout.window, later_s - skews_s, nominal_hz)
        # The nominal cosine turns by `cycles` in `reports` reports.
        cycles, reports = layout.cycles_per_report.as_integer_ratio()
        if reports > 1:
            own = own * np.exp(-2j * np.pi / reports * (numbers % reports * cycles % reports))
        sets = own[np.array(layout.sets, np.intp).reshape(-1, 3)]
        phasors = np.concatenate([own, sequence(sets, 1)])
        table, at = np.empty((len(layout.stream.analog), len(numbers))), 2 * len(phasors)
        table[0:at:2] = np.abs(phasors)
        table[1:at:2] = np.arctan2(phasors.imag.copy(), phasors.real.copy())  # thrice as fast
        reference = z[:, list(layout.reference)]
        off_hz, table[at + 1] = synchrophasor.frequency(
            reference[:3], reference[3].real, mean_square
        )
        table[at] = nominal_hz + off_hz + table[at + 1] * later_s
        if layout.circuit:
            power = complex_power(*own[np.reshape(layout.circuit, (2, -1))])
            table[-2], table[-1] = power.real, power.imag
        return table
