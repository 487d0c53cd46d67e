import pytest

from recorder.comtrade import AnalogChannel
from recorder.comtrade.phases import groups, measured, roles


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("A,a,Amps,ampere,А,安,A rms,(A),Ａ,I/A", ("I", 1)),
        ("kA,KA,кА,千安,kiloamperes", ("I", 1e3)),
        ("mA,мА", ("I", 1e-3)),
        ("V,volt,Volts,В,伏,V pri,Vrms,U/V", ("V", 1)),
        ("kV,KV,kv,кВ,千伏,В/кВ,V/kV,U/kV", ("V", 1e3)),
        ("MV", ("V", 1e6)),
        (",VA,kVA,var,Hz,deg,none,A/s,V/A,mV/V", None),
    ],
)
def test_units(units, expected):
    assert {measured(unit) for unit in units.split(",")} == {expected}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("IA,Ib,I_C,3I0", "A B C N"),
        ("HV IR,HV IS,HV IT,HV IN", "A B C N"),
        ("IR,IY,IB,IE", "A B C N"),
        ("Iu,Iv,Iw", "A B C"),
        ("I1,I2,I3,I4", "A B C N"),
        ("I0,I1,I2", "N - -"),
        ("IL1,iL2,I L3,Io", "A B C N"),
        ("LINE ILA,LINE ILB,LINE ILC", "A B C"),
        ("IAW,IBX,ICY,IG", "A B C N"),
        ("Iа,Iв,Iс,3Iо", "A B C N"),
        ("Iва,Iвв,Iвс,Iна,Iнв,Iнс", "A B C A B C"),
        ("Iа,Iб,Iв", "A B C"),
        ("Uав,Uвс,Uса", "AB BC CA"),
        ("Ток фазы А,Ток ф.В,Ток С", "A B C"),
        ("A相电流,线路B相电流,Ic对侧,零序电流", "A B C N"),
        ("Phase A current,CurrentB,TCTR.phsC,Neutral current", "A B C N"),
        ("IVY_L1,IVY_L2,IVY_L3", "A B C"),
        ("L1 IB,ia.IC,Bay A Ib", "B C B"),
        ("VAB,Ubc,UL31,U12,UL1-L2,UL1-N", "AB BC CA AB AB A"),
        ("IBIAS,IDIFF,UNIT,Load (A),VAR", "- - - - -"),
    ],
)
def test_phase_from_the_name(names, expected):
    channels = [AnalogChannel(name, "A") for name in names.split(",")]
    assert " ".join(role.phase or "-" for role in roles(channels)) == expected


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ("a,В,C相,g", "A B C N"),
        ("1,2,3,0", "A B C N"),
        ("I1,I2,I3,I4", "A B C N"),
        ("Ia,Ib,Ic", "A B C"),
        ("R,Y,B", "A B C"),
        ("1,1,1", "- - -"),
        ("Am,Ba,Pm,Nm,Zm,Xm", "A B + - 0 -"),
    ],
)
def test_phase_from_its_field(fields, expected):
    channels = [AnalogChannel("x", "A", phase=field) for field in fields.split(",")]
    assert " ".join(role.phase or "-" for role in roles(channels)) == expected


def test_a_number_in_the_phase_field_does_not_hide_the_name():
    channels = [AnalogChannel(name, "A", phase="1") for name in ("Ia", "Ib", "Ic")]
    assert [role.phase for role in roles(channels)] == ["A", "B", "C"]


def test_groups_follow_names_first_and_neighbours_second():
    names = "x.IA y.IA x.IB y.IB x.IC y.IC F5-VA F6-VB F7-VC VA2"
    channels = [AnalogChannel(name, "kV" if "V" in name else "") for name in names.split()]
    found = [(group.quantity, group.columns) for group in groups(channels)]
    assert found == [("I", (0, 2, 4)), ("I", (1, 3, 5)), ("V", (6, 7, 8))]
