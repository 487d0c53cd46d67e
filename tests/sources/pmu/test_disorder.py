"""Whatever a PMU sends, the recorder neither fails nor writes a value that was not sent."""

import random

import numpy as np
import pytest

from tests import pmu_site, site
from tests.pmu_wire import NEW_YEAR_2017, Pmu, Reading, Station, frame


def disorderly(chance):
    """Return frames with every kind of trouble. Each data frame's analog is a number of its own."""
    pmus = [
        Pmu(rate=rate, second=NEW_YEAR_2017 - 4, stations=[Station(phasors=phasors, form=form)])
        for rate, phasors, form in (
            (50, ("VA", "VB"), 15),
            (25, ("VB", "VA"), 15),
            (-2, ("VA",), 4),
        )
    ]
    pmu, frames, n, shift, flags, stat = pmus[0], [pmus[0].cfg2()], 0, 0, 0, 0
    for serial in range(600):
        if (luck := chance.random()) < 0.005:
            pmu = chance.choice(pmus)
        elif luck < 0.03:
            frames += chance.choice([[pmu.cfg2()], pmu.cfg3(2), pmu.cfg3(3)[1:]])
        elif luck < 0.05:
            body = chance.randbytes(chance.randrange(9))
            frames.append(chance.choice([body, frame(chance.randrange(6) << 4 | 1, 7, body)]))
        elif luck < 0.06:
            shift += chance.choice([-1, 0.004, 45, -3e8, 1e8]) * (abs(shift) < 1e8)
        elif luck < 0.09:
            flags, stat = chance.randrange(256), chance.randrange(2**16)
        n += chance.choice([1] * 60 + [0, -3, 2, 40])
        phasors = ((63_500, chance.uniform(0, 40)), (63_500, 0))
        reading = Reading(phasors, chance.gauss(50, 0.2), analogs=(serial,), stat=stat)
        frames.append(pmu.data(n, reading, flags=flags, shift=shift))
    return frames


@pytest.mark.parametrize("seed", range(8))
def test_a_stream_in_every_kind_of_trouble_is_archived_without_repeats(tmp_path, caplog, seed):
    outcome = site.record(
        tmp_path,
        Pmu().packets(disorderly(random.Random(seed))),
        sources={"pmu1": pmu_site.source()},
        triggers={
            "low": {"channels": "pmu1.Frequency", "below": "49.5 Hz"},
            "apart": {"channels": "pmu1.VA", "reference": "pmu1.VB", "above": "39.8 deg"},
        },
        archive={"every": "1 min"},
    )
    archived = [each for each in outcome.records if each.message["kind"] == "archive"]
    serials = np.concatenate([pmu_site.values(each, "Yard:count") for each in archived])
    serials = serials[~np.isnan(serials)].tolist()
    counts = outcome.status["sources"]["pmu1"]
    dropped = sum(counts[key] for key in ("undecoded", "duplicates", "late", "misdated", "surplus"))
    assert len(set(serials)) == len(serials) == counts["frames"] - dropped
    assert set(serials) <= set(range(600))
    assert not any(each.exc_info for each in caplog.records)
