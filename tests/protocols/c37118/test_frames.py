import random
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.c37118.channels import Channels
from recorder.protocols.c37118.configuration import ConfigurationError, ConfigurationReader
from recorder.protocols.c37118.data import DataDecoder
from recorder.protocols.c37118.frames import Command, Framer, command_frame
from tests.pmu_wire import Pmu, Reading, Station, frame


def found(framer, pieces):
    runs = [run for piece in pieces for run in framer.feed(piece)]
    return [row.tobytes() for run in runs for row in run.table()], sum(r.skipped for r in runs)


def configuration(*frames):
    reader = ConfigurationReader()
    return [reader.feed(run) for run in Framer().feed(b"".join(frames))][-1]


def decoded(pmu, *frames):
    """Return the values of data frames by channel name and phase, with None for absent ones."""
    channels = Channels(configuration(pmu.cfg2()), keep_rectangular=True)
    [run] = Framer().feed(b"".join(frames))
    values = DataDecoder(channels).decode(run.table())
    marker = np.iinfo("i4").min if values.raw.dtype.kind == "i" else np.finfo("f4").min
    return {
        (c.name, c.phase): [None if x == marker else c.a * float(x) + c.b for x in column]
        for c, column in zip(channels.analog, values.raw.T, strict=True)
    }, values


def test_a_command_is_the_frame_that_the_standard_describes():
    assert command_frame(7734, Command.DATA_ON, 1149591600) == frame(
        0x41, 7734, b"\0\2", 1149591600
    )
    assert frame(0x41, 7734, b"\0\2", 0x44856030, 0x0F0BBFD0).hex().endswith("0002ce00")


@given(st.integers(), st.sampled_from([1, 2, 7, 100, 1460, 10**6]))
def test_good_frames_are_found_among_damage_however_the_bytes_are_cut(seed, piece):
    chance, pmus = random.Random(seed), [Pmu(), Pmu(idcode=8), Pmu(stations=[Station()] * 2)]
    stream, good = b"", []
    for n in range(60):
        pmu = pmus[0] if chance.random() < 0.8 else chance.choice(pmus)
        each = pmu.cfg2() if chance.random() < 0.05 else pmu.data(n)
        if n < 58 and chance.random() < 0.15:
            at = chance.randrange(len(each))
            flipped = each[:at] + bytes([each[at] ^ 0x80]) + each[at + 1 :]
            stream += chance.choice([flipped, each[:at], b"\xaa\x01\xff\xf0", chance.randbytes(at)])
        else:
            stream += each
            good.append(each)
    pieces = [stream[at : at + piece] for at in range(0, len(stream), piece)]
    expected = (good, len(stream) - sum(map(len, good)))
    assert found(Framer(), pieces) == expected
    assert found(Framer(longest_run=1), [stream]) == expected


def test_a_stream_full_of_false_starts_does_not_hide_the_frames_after_it():
    frames = [Pmu().data(n) for n in range(5)]
    assert found(Framer(), [b"\xaa\x01" * 100_000, *frames])[0] == frames


@pytest.mark.parametrize("fragments", [1, 2, 5])
def test_cfg3_in_any_number_of_fragments_gives_long_names_phases_and_slow_rates(fragments):
    station = Station("Plzeň transformer yard", phasors=("Sběrnice 110 kV, fáze", "I of line 2"))
    parsed = configuration(*Pmu(rate=-15, stations=[station]).cfg3(fragments))
    assert parsed.rate_hz == Fraction(1, 15)
    assert [(c.name, c.phase, c.unit) for c in Channels(parsed, True).analog[:4]] == [
        ("Plzeň transformer yard:Sběrnice 110 kV; fáze", "Am", "V"),
        ("Plzeň transformer yard:Sběrnice 110 kV; fáze", "Aa", "deg"),
        ("Plzeň transformer yard:I of line 2", "Bm", "A"),
        ("Plzeň transformer yard:I of line 2", "Ba", "deg"),
    ]


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (Pmu().cfg3(4)[::3], "fragment"),
        (Pmu().cfg3(3)[1:], "fragment"),
        ([Pmu(time_base=0).cfg2()], "TIME_BASE"),
        ([Pmu(rate=0).cfg2()], "DATA_RATE"),
        ([Pmu(stations=[]).cfg2()], "no PMU"),
        ([frame(0x31, 7, Pmu().cfg2()[14:60])], "ends before"),
        ([frame(0x31, 7, Pmu().cfg2()[14:] + b"more")], "6 bytes more"),
    ],
)
def test_an_impossible_configuration_is_refused_with_its_cause(frames, cause):
    with pytest.raises(ConfigurationError, match=cause):
        configuration(*frames)


@given(st.data())
def test_any_change_to_a_configuration_is_refused_or_gives_a_working_decoder(data):
    sync, sent = data.draw(st.sampled_from([(0x31, Pmu().cfg2()), (0x52, Pmu().cfg3()[0])]))
    body = bytearray(sent[14:-2])
    for _ in range(3):
        body[data.draw(st.integers(0, len(body) - 1))] = data.draw(st.integers(0, 255))
    try:
        parsed = configuration(frame(sync, 7, bytes(body)))
    except ConfigurationError:
        return
    if parsed:
        channels = Channels(parsed, True)
        values = DataDecoder(channels).decode(np.full((2, parsed.frame_bytes), 0xFF, np.uint8))
        assert values.raw.shape == (2, len(channels.analog))
        assert values.status.shape == (2, len(channels.status))
        assert np.isfinite(values.raw).all()


def test_names_are_made_distinct_and_cannot_break_a_line():
    odd = Station("A:B\r\n", phasors=("V", "V", "", b"Fr\xe9q\0junk"), analogs=("Frequency",))
    channels = Channels(configuration(Pmu(stations=[odd, odd, Station("", 9)]).cfg2()), True)
    names = list(dict.fromkeys(channel.name for channel in channels.analog))
    own = ["V", "V_2", "PHASOR3", "Fréq", "Frequency", "df/dt", "Frequency_2"]
    assert names[:15] == [f"{s}:{name}" for s in ("A_B", "A_B_2") for name in own] + ["PMU9:VA"]


@given(st.lists(st.integers(0, 15), min_size=1, max_size=3), st.integers())
def test_every_format_decodes_to_what_was_measured(forms, seed):
    chance = random.Random(seed)
    pmu = Pmu(stations=[Station(f"S{n}", form=form) for n, form in enumerate(forms)])
    sent = [
        [
            Reading(
                tuple((chance.uniform(5e4, 1.3e5), chance.uniform(-179, 179)) for _ in "abc"),
                chance.uniform(45, 55),
                chance.uniform(-9, 9),
                (chance.randrange(-32768, 32768),),
            )
            for _ in forms
        ]
        for _ in range(3)
    ]
    table, values = decoded(pmu, *(pmu.data(n, *each) for n, each in enumerate(sent)))
    assert values.unusable is None
    for n, form in enumerate(forms):
        readings = [each[n] for each in sent]
        sizes, angles = zip(*(each.phasors[1] for each in readings), strict=True)
        assert table[f"S{n}:VB", "Bm"] == pytest.approx(sizes, abs=0.02 if form & 2 else 3)
        assert table[f"S{n}:VB", "Ba"] == pytest.approx(angles, abs=2e-5 if form & 2 else 0.004)
        assert table[f"S{n}:Frequency", "F"] == pytest.approx([r.hz for r in readings], abs=6e-4)
        assert table[f"S{n}:df/dt", "df"] == pytest.approx([r.rocof for r in readings], abs=6e-3)
        assert table[f"S{n}:count", ""] == [r.analogs[0] * (1 if form & 4 else 3) for r in readings]


@pytest.mark.parametrize(
    ("form", "body", "absent"),
    [
        (0x1, "0000 8000 0000 0000 0000 8000", ""),
        (0x1, "0000 8000 8000 8000 0000 0001", "Am Aa F"),
        (0x0, "0000 8000 8000 0000 8000 0001", "Am Aa df Ar Ai"),
        (0x0, "8000 0001 0001 0000 0000 8000", "count"),
        (0xF, "0000 7fc00000 00000000 7f800000 00000000 ffffffff", "Am F count"),
        (0xE, "0000 3f800000 7fa00000 42480000 00000000 00000000", "Am Aa Ai"),
    ],
)
def test_only_what_the_pmu_marks_as_absent_is_missing(form, body, absent):
    pmu = Pmu(stations=[Station(form=form, phasors=("VA",), digitals=())])
    table, _ = decoded(pmu, frame(1, 7, bytes.fromhex(body)))
    assert [phase or "count" for (_, phase), v in table.items() if v == [None]] == absent.split()


def test_values_flagged_invalid_are_kept_but_only_that_stations_are_unusable():
    pmu = Pmu(stations=[Station("A"), Station("B")])
    table, values = decoded(pmu, pmu.data(0, Reading(stat=0x4000), Reading(stat=0x8000)))
    assert table["B:VA", "Am"] == [63_500]
    assert values.unusable[0].tolist() == [False] * 9 + [True] * 9
