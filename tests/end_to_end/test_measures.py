"""Measures, combinations and derived channels, from the configuration to the file."""

import re

import numpy as np
import pytest
import yaml

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.sources import source_types
from tests import needs, site
from tests.end_to_end.test_captures import FAULT, Unit, tshark_samples

ORDERS = (2, 3, 5, 7, 9, 11, 13, 15, 17)


def analog(record, name):
    return np.asarray(record.file.analog[record.file.analog_channel_ids.index(name)])


def test_harmonics_of_a_real_merging_unit_agree_with_an_fft_of_tsharks_samples(tmp_path):
    capture = needs.data("sv/le80_50hz_abb_rex640_harmonics.pcapng")
    [counts] = tshark_samples(capture)
    both = {"channels": ["bay1.IA", "bay1.VA"]}
    derived = {f"H{n}": both | {"measure": "harmonic", "order": n} for n in ORDERS}
    derived |= {"H1": both | {"measure": "fundamental"}, "THD": both | {"measure": "thd"}}
    config = site.write_config(
        tmp_path,
        sources={"bay1": site.sv("A1MU0101")},
        triggers={"timer": {"every": "4 s", "record": {"pre": "1 s", "post": "1 s"}}},
        derived=derived,
    )
    record = site.run(config, capture).records[0]
    assert str(record.file.trigger_timestamp) == "2023-11-06 09:52:32"
    # The capture starts 21 samples before 09:52:30, and the record a second after that.
    counts = counts[4021:12021]
    assert np.array_equal(record.counts[:8000, :8], counts)
    for name, samples in (("IA", counts[:, 0] * 0.001), ("VA", counts[:, 4] * 0.01)):
        spectrum = np.abs(np.fft.rfft(samples))[::100] * 2**0.5 / len(samples)
        for order in (1, *ORDERS):
            measured = analog(record, f"bay1.{name} H{order}")
            assert measured.mean() == pytest.approx(spectrum[order], 0.005, 2e-4 * spectrum[1])
            assert np.abs(measured - spectrum[order]).max() < 0.002 * spectrum[1]
        thd = 100 * np.linalg.norm(spectrum[2:]) / spectrum[1]
        assert analog(record, f"bay1.{name} THD") == pytest.approx(thd, rel=0.005, abs=0.1)


def test_derived_channels_leave_the_samples_and_the_summary_as_they_were(tmp_path):
    derived = {
        "rms": {"channels": "bay1.*"},
        "I2": {"channels": "bay1.I[ABC]", "measure": "negative_sequence"},
        "f": {"channels": "bay1.IA", "measure": "frequency"},
        "P": {"channels": "bay1.*", "measure": "active_power"},
    }
    (tmp_path / "plain").mkdir()
    [plain] = site.record(tmp_path / "plain", Unit().send(FAULT)).records
    [record] = site.record(tmp_path, Unit().send(FAULT), derived=derived).records
    assert np.array_equal(record.counts[:, :8], plain.counts)
    assert record.file.analog_channel_ids[-3:] == ["bay1.I2", "bay1.f", "bay1.P"]
    assert np.isnan(analog(record, "bay1.f")).any()
    assert record.message["missing_samples"] == 0
    assert record.message["summary"] == plain.message["summary"]


def test_triggers_of_one_instant_with_different_sources_each_get_a_file(tmp_path):
    over = {"channels": "a.IA", "above": "500 A"}
    outcome = site.record(
        tmp_path,
        Unit().send(FAULT),
        sources={"a": site.sv(), "b": site.sv()},
        triggers={name: over | {"record": {"sources": name}} for name in "ab"},
    )
    assert sorted(r.file.analog_channel_ids[0] for r in outcome.records) == ["a.IA", "b.IA"]


@pytest.mark.parametrize("page", ["triggers", "measures"])
def test_examples_of_the_docs_pass_the_check(tmp_path, page):
    text = (needs.ROOT / "docs" / f"{page}.md").read_text("utf-8")
    examples = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        sources = {name: site.sv(name) for name in ("bay1", "bay2", "breaker")}
        config = site.write_config(tmp_path, sources=sources, **yaml.safe_load(example))
        load(config, source_types())


OVER = {"channels": "bay1.IA", "above": "1 kA"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"all": ["ovre"]}, 'all: there is no trigger "ovre". Did you mean "over"?'),
        ({"any": ["over", "not t"]}, "any: depends on itself: t needs t."),
        ({"all": [["over"]]}, "each entry is the name of a trigger"),
        ({"all": "over", "channels": "bay1.IA"}, "channels: has no effect with `all`"),
        ({"every": "10 ms"}, "every: must be 1 s or more"),
        ({"every": "1 h", "for": "1 s"}, "for: has no effect with `every`"),
        ({"above": "1"}, "channels: is required"),
        (OVER | {"record": False}, "record: is false, but no `all` or `any` names"),
        (OVER | {"record": "maybe"}, "record: must be false, or a section"),
        (OVER | {"record": {"sources": "Bay1"}}, 'no source "Bay1". Did you mean "bay1"?'),
        (OVER | {"record": {"max": "2 s"}}, "max: must hold pre and post. Set it to 3 s"),
        (OVER | {"measure": "harmonic"}, "Add `order`"),
        (OVER | {"order": 3}, "order: goes only with `measure: harmonic`"),
        (OVER | {"measure": "negative sequence"}, 'Did you mean "negative_sequence"?'),
        (OVER | {"nominal": "1 kA"}, "nominal: goes only with a threshold in %"),
        (OVER | {"ratio": "1200/5"}, "ratio: has no effect without `values`"),
    ],
)
def test_mistake_is_named_with_its_remedy(tmp_path, keys, message):
    config = site.write_config(tmp_path, triggers={"over": OVER, "t": keys})
    with pytest.raises(UsageError, match=re.escape(message)):
        load(config, source_types())
