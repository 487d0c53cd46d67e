import pytest

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.core.units import parse_duration_ns, parse_quantity
from recorder.sources import source_types
from tests import needs, site, wire

GOOD = """\
station: Plzeň Šťáhlavy
frequency: 50
sources:
  bay1:
    type: sv
    interface: eth1
    sv_id: 0401
triggers:
  overcurrent:
    channels: bay1.I[ABC]
    above: 1.2 kA
record:
  pre: 500 ms
"""


def loaded(folder, content):
    path = folder / "site.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(path, source_types())


def test_defaults_and_text_as_typed(tmp_path):
    settings = loaded(tmp_path, GOOD.replace("Plzeň Šťáhlavy", "No"))
    assert (settings.station, settings.sources["bay1"].sv_id) == ("No", "0401")
    assert settings.storage.path == tmp_path / "records"
    assert (settings.record.pre, settings.record.post, settings.record.max) == (
        5 * 10**8,
        2 * 10**9,
        60 * 10**9,
    )


@pytest.mark.parametrize(
    "content",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("cp1250"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("type: sv", "Type: SV").replace("triggers", "TRIGGERS"),
        GOOD.replace("1.2 kA", "1.2\xa0kA").replace("frequency: 50", "frequency: 50.0 Hz"),
        GOOD.replace("    type: sv", "    <<: {type: sv, interface: other}"),
    ],
)
def test_file_saved_or_typed_another_way_gives_the_same_settings(tmp_path, content):
    assert loaded(tmp_path, content) == loaded(tmp_path, GOOD)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "I[ABC]",
            "Ia",
            ':10: triggers.overcurrent.channels: no channel matches "bay1.Ia". '
            'Did you mean "bay1.IA"?',
        ),
        (
            "bay1.I[ABC]",
            "IA",
            ':10: triggers.overcurrent.channels: no channel matches "IA". Write SOURCE.CHANNEL',
        ),
        ("1.2 kA", "1.2 kV", ':10: triggers.overcurrent.channels: "bay1.IA" is measured in A here'),
        (
            "1.2 kA",
            "1,2 kA",
            ':11: triggers.overcurrent.above: cannot read "1,2 kA". Write a decimal point',
        ),
        ("above", "abve", ':11: triggers.overcurrent.abve: unknown key. Did you mean "above"?'),
        ("    above: 1.2 kA\n", "", ":9: triggers.overcurrent: has no condition"),
        ("kA\n", "kA\n    below: 1\n", ":12: triggers.overcurrent.below: cannot go with `above`"),
        ("kA\n", "kA\n    measure: peak\n", ":12: triggers.overcurrent.measure: unknown measure"),
        ("frequency: 50\n", "", ":1: frequency: is required"),
        ("frequency: 50", "frequency: 0", ":2: frequency: must be greater than or equal to 10"),
        (
            "frequency: 50",
            "frequency: 50\nfrequency: 60",
            ":3: frequency: this key is given twice, first on line 2",
        ),
        (
            "frequency: 50",
            "frequency: 50\ntimezone: Europe/Prag",
            ':3: timezone: unknown time zone "Europe/Prag". Did you mean "Europe/Prague"?',
        ),
        (
            "type: sv",
            "type: 9-2",
            ':5: sources.bay1.type: there is no source type "9-2". Use one of: sv',
        ),
        ("    sv_id: 0401\n", "", ":4: sources.bay1.sv_id: is required"),
        ("0401", "", ":7: sources.bay1.sv_id: has no value"),
        (
            "0401",
            "x\n    channels:\n      - name: A\n      - {name: B, ratio: 5}",
            ":10: sources.bay1.channels.2.ratio: write primary/secondary",
        ),
        ("  bay1:", "  bay.1:", ":4: sources.bay.1: a source's name"),
        ("500 ms", "500 A", ':13: record.pre: "500 A" is not a time'),
        ("500 ms", "-1", ':13: record.pre: "-1" is negative'),
        ("500 ms", "1e9 s", ":13: record.pre: is too long"),
        ("500 ms", "59 s", ":12: record.max: must hold pre and post. Set it to 61 s or more"),
        ("  pre", "\tpre", ":13: YAML does not allow a tab here"),
        ("bay1.I[ABC]", "*.IA", ":10: not valid YAML"),
        (
            "record:",
            "mqtt:\n  url: http://user:hunter2@host\nrecord:",
            ":13: mqtt.url: write it as mqtt://",
        ),
        (
            "record:",
            "archive:\n  every: 7 min\nrecord:",
            ":13: archive.every: must be 1 s or more and divide a day",
        ),
        (
            "record:",
            "archive:\n  sources: [bay2]\nrecord:",
            ':13: archive.sources: "bay2" is not among the sources',
        ),
    ],
)
def test_mistake_gets_file_line_key_and_remedy(tmp_path, old, new, said):
    with pytest.raises(UsageError) as raised:
        loaded(tmp_path, GOOD.replace(old, new))
    assert str(raised.value).startswith(f"{tmp_path / 'site.yaml'}{said}")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "no settings here"),
        ("- a list", "no settings here"),
        (b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x01\x02\x03", "control character|no settings"),
        ("#" * 2**21, "over 1 MiB"),
        ("a: " + "[" * 5000, "nested over 16 deep"),
        ("a: &a [*a]", "hold themselves"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 30}]\n" for n in range(9)),
            "aliases expand",
        ),
    ],
    ids=range(7),
)
def test_what_is_no_configuration_is_refused(tmp_path, content, said):
    with pytest.raises(UsageError, match=said):
        loaded(tmp_path, content)


def test_mistake_stops_run_with_status_2_before_anything_starts(tmp_path):
    (tmp_path / "site.yaml").write_text(GOOD.replace("I[ABC]", "IX"), "utf-8")
    result = site.command("run", tmp_path / "site.yaml")
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert not (tmp_path / "records").exists()


@pytest.mark.parametrize(
    "path", sorted((needs.ROOT / "config").glob("*.yaml")), ids=lambda p: p.name
)
def test_example_passes_check(path):
    result = site.command("check", path)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("typed", "unit", "value"),
    [
        ("1.2 kA", "A", 1200),
        ("1200A", "kA", 1.2),
        ("50 KV", "V", 50000),
        ("5 mV", "MV", 5e-9),
        ("500 mHz/s", "Hz/s", 0.5),
        ("7", "kV", 7),
        ("1 kA", "A RMS", 1000),
        ("1 A", "V", None),
        ("1 A", "A/s", None),
    ],
)
def test_quantity_in_a_channels_unit(typed, unit, value):
    assert parse_quantity(typed).to(unit) == value


def test_times():
    assert [parse_duration_ns(t) for t in ("0.1", "5ms", "10 min")] == [
        10**8,
        5 * 10**6,
        6 * 10**11,
    ]


@pytest.mark.parametrize(
    ("station", "in_cfg", "in_name"),
    [
        ("Plzeň, T1", "Plzeň; T1", "Plzeň_ T1"),
        ("../x", "../x", "_._x"),
        (
            "a\n--- file type: DAT ASCII ---",
            "a  file type: DAT ASCII ---",
            "a_ file type_ DAT ASCII ---",
        ),
        ("變" * 64, "變" * 64, "變" * 16),
    ],
)
def test_station_name_stays_text_in_the_file_and_its_name(tmp_path, station, in_cfg, in_name):
    values = wire.three_phase(1.2, faults=[(1, 1.1, 2000)])
    [record] = site.record(
        tmp_path, wire.Unit().send(values), station=station, device=station, company=station
    ).records
    assert (record.file.station_name, record.message["station"]) == (in_cfg, station)
    assert record.path.name.split(",")[3:] == [in_name] * 3 + ["bay1.cff"]
    assert record.path.parent == tmp_path / "records" / "events" / "2023-11-14"
    assert record.counts[-1].tolist() == values[-1].tolist()
