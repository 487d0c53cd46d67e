import numpy as np
import pytest

from recorder.comtrade import AnalogChannel, DataType
from recorder.comtrade.transform.recode import recode
from tests.comtrade.samples import waves, written


def test_counts_that_fit_stay_as_they_are():
    record = recode(waves([-32767, 5, 32767]), DataType.BINARY, 2013)
    assert record.raw[:, 0].tolist() == [-32767, 5, 32767]
    assert (record.config.analog[0].a, record.config.analog[0].b, record.warnings) == (1, 0, ())


def test_counts_whose_span_fits_are_shifted_without_loss():
    channel = AnalogChannel("V", "V", a=23.4375, b=-70312.5)
    record = recode(waves([60952, 63000, 65048], analog=(channel,)), DataType.BINARY, 2013)
    assert record.scaled(0).tolist() == [23.4375 * x - 70312.5 for x in (60952, 63000, 65048)]
    assert record.warnings == ()


def test_a_is_the_range_of_values_over_the_range_of_counts_and_the_loss_is_told():
    values = np.linspace(-40000, 56000, 1001) + np.sin(np.arange(1001) * np.pi / 1000) / 3
    record = recode(waves(values), DataType.BINARY, 2013)
    channel = record.config.analog[0]
    assert (channel.a, channel.b) == pytest.approx((96000 / 65534, 8000))
    error = np.abs(record.scaled(0) - values).max()
    assert error <= channel.a / 2
    assert f"by up to {error:.2g} A" in record.warnings[0]


def test_fixed_decimals_are_kept_exactly():
    record = recode(waves([1.25, -300.07, 0.1]), DataType.BINARY, 2013)
    assert (record.raw[:, 0].tolist(), record.warnings) == ([125, -30007, 10], ())


def test_float32_reports_counts_beyond_its_24_bits():
    assert recode(waves([2**24]), DataType.FLOAT32, 2013).warnings == ()
    assert "by up to 1 A" in recode(waves([2**24 + 1]), DataType.FLOAT32, 2013).warnings[0]


@pytest.mark.parametrize(
    ("kind", "revision"),
    [*((kind, 2013) for kind in DataType), (DataType.ASCII, 1999), (DataType.BINARY, 1999)],
)
def test_extreme_flat_and_empty_channels_fit_every_type(tmp_path, kind, revision):
    values = np.array([[1e60, np.pi, np.nan, -(2**31)], [-1e60, np.pi, np.nan, 99999]])
    back = written(recode(waves(values), kind, revision), tmp_path / "out.cfg")
    assert (back.config.data_type, back.config.revision) == (kind, revision)
    np.testing.assert_allclose(back.scaled(), values, rtol=1e-6)
