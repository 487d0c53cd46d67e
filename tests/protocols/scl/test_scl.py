import pytest
from open61850.scl import load_ieds

from recorder.protocols.goose.points import Point
from recorder.protocols.scl import document
from recorder.protocols.scl.document import SclError
from recorder.protocols.scl.model import Address, SvChannel
from recorder.protocols.scl.substation import parse
from tests import needs, scl_files

TEXT = scl_files.text()


def edited(old, new):
    assert old in TEXT
    return parse(TEXT.replace(old, new).encode())


def test_sampled_values_get_their_address_order_scales_and_phases():
    station = parse(TEXT.encode())
    assert (station.name, station.frequency_hz, station.voltage_v) == ("Süd Yard", 50, 110_000)
    [block] = station.sampled_values
    assert (block.identity, block.conf_rev, block.per_cycle) == ("MU01", 3, 80)
    assert block.address == Address("01-0C-CD-04-00-01", 0x4000, 26)
    assert block.channels == (
        SvChannel("TVTR1", "V", 0.05, 0, "B", "", None, None),  # the type's scale
        SvChannel("I01ATCTR1", "A", 0.002, 0, "A", "Line CT", 600, 120),  # the instance's
    )


def test_scale_falls_back_on_that_of_9_2le():
    assert edited("<Val>0.05</Val>", "").sampled_values[0].channels[0].scale == 0.01


def test_goose_structures_are_laid_flat_by_their_functional_constraint():
    [block] = parse(TEXT.encode()).goose
    assert block.identity == "IED1LD0/LLN0$GO$gcb1"
    assert block.points == (
        Point("PTRC1.Tr.general", "boolean"),
        Point("PTRC1.Tr", "quality"),
        Point("XCBR1.Pos", "position"),
        Point("XCBR1.Pos", "quality"),
        Point("XCBR1.Pos.t", "other"),
        Point("MMXU1.A.phsA.cVal.mag", "number", "A", 1000),
        Point("MMXU1.A.phsA.cVal.ang", "number", "deg"),
        Point("MMXU1.A.phsA", "quality"),
        Point("GGIO1.Ind1 Tür: offen, #2", "boolean"),
    )


def test_array_gives_a_value_for_each_element():
    points = edited('<DA name="general"', '<DA count="2" name="general"').goose[0].points
    assert [point.name for point in points[:2]] == ["PTRC1.Tr.general(0)", "PTRC1.Tr.general(1)"]


def test_ld_name_replaces_the_names_of_ied_and_device():
    [block] = edited('<LDevice inst="LD0"', '<LDevice ldName="Q1Prot" inst="LD0"').goose
    assert block.identity == "Q1Prot/LLN0$GO$gcb1"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (' version="2007" revision="B"', ""),  # edition 1
        ('revision="B"', 'revision="B" release="4"'),  # edition 2.1
        ('bType="Dbpos"', 'bType="Enum" type="Dbpos"'),
        ("<GSEControl ", '<GSEControl name="old" type="GSSE"/><GSEControl '),
        (' xmlns="http://www.iec.ch/61850/2003/SCL"', ""),
        ("<?xml", "\ufeff\r\n <?xml"),
        ("<DataTypeTemplates>", '<v:IED xmlns:v="urn:vendor"/><DataTypeTemplates>'),
    ],
)
def test_editions_and_habits_of_tools_give_the_same(old, new):
    got, expected = edited(old, new), parse(TEXT.encode())
    assert got.sampled_values == expected.sampled_values
    names = [[point.name for point in each.goose[0].points] for each in (got, expected)]
    assert (len(got.goose), names[0]) == (1, names[1])


@pytest.mark.parametrize(
    ("declared", "saved"),
    [("UTF-8", "utf-16"), ("ISO-8859-1", "latin-1"), ("GB2312", "gb2312"), ("UTF-16", "utf-8")],
)
def test_encodings_are_told_apart(declared, saved):
    assert parse(TEXT.replace("UTF-8", declared).encode(saved)).name == "Süd Yard"


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('datSet="DS1"', "", "no dataset"),
        ('<DO name="Pos" type="DPC"/>', "", "type of XCBR1.Pos is not in the file"),
        ('"ang" bType="Struct" type="Float"', '"ang" bType="Struct" type="Vector"', "holds itself"),
        ('<DA name="general"', '<DA count="4000000000" name="general"', "over 2000 values"),
    ],
)
def test_dataset_that_cannot_be_made_out_spoils_no_other(old, new, problem):
    station = edited(old, new)
    assert problem in station.goose[0].problem
    assert station.sampled_values[0].problem is None


@pytest.mark.parametrize(
    ("old", "new"),
    [('bType="INT32"', 'bType="Timestamp"'), ("<Val>0.002</Val>", "<Val>0,002</Val>")],
)
def test_sampled_values_are_not_guessed_at(old, new):
    [block] = edited(old, new).sampled_values
    assert block.problem
    assert block.channels == ()


@pytest.mark.parametrize(("declared", "name"), [("INT16", "int16"), ("INT8U", "uint8")])
def test_sampled_values_may_be_of_any_numeric_type(declared, name):
    [block] = edited('bType="INT32"', f'bType="{declared}"').sampled_values
    [unchanged] = edited('bType="INT32"', 'bType="INT32"').sampled_values
    assert block.format == (name,)
    assert block.channels[0] == unchanged.channels[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE SCL [<!ENTITY a "aaaa"><!ENTITY x "&a;&a;&a;&a;">]>',
        '<!DOCTYPE SCL [<!ENTITY x SYSTEM "{}">]>',
        '<!DOCTYPE SCL SYSTEM "{}">',
    ],
)
def test_entities_are_refused(tmp_path, doctype, encoding):
    (tmp_path / "beside").write_text("text")
    text = TEXT.replace("<SCL", doctype.format((tmp_path / "beside").as_uri()) + "<SCL")
    with pytest.raises(SclError, match="DOCTYPE"):
        parse(text.replace(">110<", ">&x;<").encode(encoding))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:-900], "not well-formed"),
        ("<html/>", "not an SCL file"),
        ("", "not an SCL file"),
        ("<SCL>" + "<a>" * 100_000, "nested over 64"),
        (f"<!--{' ' * 2**20}--><!DOCTYPE SCL []><SCL/>", "not an SCL file"),
    ],
    ids=["cut", "other", "empty", "deep", "late"],
)
def test_other_files_are_refused(text, message):
    with pytest.raises(SclError, match=message):
        parse(text.encode())


def test_size_is_limited(monkeypatch):
    monkeypatch.setattr(document, "LARGEST_FILE", len(TEXT) - 1)
    with pytest.raises(SclError, match="Export only"):
        parse(TEXT.encode())


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("siemens_6mu85_7ut85", ["AAAAAAAAVVVV"]),
        ("nr_pcs221s", ["AAAAVVVV", "AAAAVVVV"]),
        ("openscd_smv_fixture", ["AAAVVV", "VVV", "AAA"]),
    ],
)
def test_real_files_agree_with_an_independent_reader(name, units):
    path = needs.data(f"scl/{name}.scd")
    ours, theirs = parse(path.read_bytes()), load_ieds(path)
    assert [(b.identity, b.conf_rev, b.address.appid, b.address.vlan) for b in ours.goose] == [
        (b.gocb_ref, b.conf_rev, b.address.app_id, b.address.vlan_id)
        for ied in theirs
        for b in ied.goose_controls
    ]
    assert not any(block.problem for block in (*ours.goose, *ours.sampled_values))
    assert ["".join(c.unit for c in block.channels) for block in ours.sampled_values] == units
    channels = [channel for block in ours.sampled_values for channel in block.channels]
    assert {(c.unit, c.scale) for c in channels} == {("A", 0.001), ("V", 0.01)}
