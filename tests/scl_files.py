"""A small SCL file: a merging unit and a relay. Its templates say less than its instances."""

from tests.goose_wire import CLOSED, GOOD, STAMP

ROOT = '<SCL xmlns="http://www.iec.ch/61850/2003/SCL" version="2007" revision="B">'

_DIAGRAM = """
<Substation name="Süd Yard"><VoltageLevel name="E1" nomFreq="50">
  <Voltage unit="V" multiplier="k">110</Voltage>
  <Bay name="Q1"><ConductingEquipment name="T1" type="VTR"><SubEquipment name="x" phase="B">
    <LNode iedName="MU1" ldInst="MU" lnClass="TVTR" lnInst="1"/>
  </SubEquipment></ConductingEquipment></Bay>
</VoltageLevel></Substation>
<Communication><SubNetwork name="PB">
  <ConnectedAP iedName="MU1" apName="P1"><SMV ldInst="MU" cbName="msv"><Address>
    <P type="MAC-Address">01-0C-CD-04-00-01</P><P type="APPID">4000</P><P type="VLAN-ID">01A</P>
  </Address></SMV></ConnectedAP>
  <ConnectedAP iedName="IED1" apName="P1"><GSE ldInst="LD0" cbName="gcb1"><Address>
    <P type="APPID">0001</P>
  </Address></GSE></ConnectedAP>
</SubNetwork></Communication>
"""

IEDS = """
<IED name="MU1"><AccessPoint name="P1"><Server><LDevice inst="MU">
  <LN0 lnClass="LLN0" inst="" lnType="LLN0">
    <DataSet name="meas">
      <FCDA ldInst="MU" lnClass="TVTR" lnInst="1" doName="VolSv" fc="MX"/>
      <FCDA ldInst="MU" prefix="I01A" lnClass="TCTR" lnInst="1" doName="AmpSv" daName="instMag.i"
            fc="MX"/>
      <FCDA ldInst="MU" prefix="I01A" lnClass="TCTR" lnInst="1" doName="AmpSv" daName="q" fc="MX"/>
    </DataSet>
    <SampledValueControl name="msv" datSet="meas" confRev="3" smvID="MU01" smpRate="80"/>
  </LN0>
  <LN lnClass="TVTR" inst="1" lnType="TVTR"/>
  <LN prefix="I01A" lnClass="TCTR" inst="1" lnType="TCTR" desc="Line CT">
    <DOI name="AmpSv"><SDI name="sVC"><DAI name="scaleFactor"><Val>0.002</Val></DAI></SDI></DOI>
    <DOI name="ARtg"><SDI name="setMag"><DAI name="f"><Val>600</Val></DAI></SDI></DOI>
    <DOI name="Rat"><SDI name="setMag"><DAI name="f"><Val>120</Val></DAI></SDI></DOI>
  </LN>
</LDevice></Server></AccessPoint></IED>
<IED name="IED1"><AccessPoint name="P1"><Server><LDevice inst="LD0">
  <LN0 lnClass="LLN0" inst="" lnType="LLN0">
    <DataSet name="DS1">
      <FCDA ldInst="LD0" lnClass="PTRC" lnInst="1" doName="Tr" daName="general" fc="ST"/>
      <FCDA ldInst="LD0" lnClass="PTRC" lnInst="1" doName="Tr" daName="q" fc="ST"/>
      <FCDA ldInst="LD0" lnClass="XCBR" lnInst="1" doName="Pos" fc="ST"/>
      <FCDA ldInst="LD0" lnClass="MMXU" lnInst="1" doName="A.phsA" fc="MX"/>
      <FCDA ldInst="LD0" lnClass="GGIO" lnInst="1" doName="Ind1" daName="stVal" fc="ST"/>
    </DataSet>
    <GSEControl name="gcb1" datSet="DS1" confRev="1" appID="TRIP"/>
  </LN0>
  <LN lnClass="PTRC" inst="1" lnType="PTRC"/>
  <LN lnClass="XCBR" inst="1" lnType="XCBR"/>
  <LN lnClass="MMXU" inst="1" lnType="MMXU"><DOI name="A"><SDI name="phsA"><SDI name="units">
    <DAI name="multiplier"><Val>k</Val></DAI>
  </SDI></SDI></DOI></LN>
  <LN lnClass="GGIO" inst="1" lnType="GGIO"><DOI name="Ind1" desc="Tür: offen, #2"/></LN>
</LDevice></Server></AccessPoint></IED>
"""

_TEMPLATES = """
<DataTypeTemplates>
  <LNodeType id="TCTR" lnClass="TCTR"><DO name="AmpSv" type="SAV"/></LNodeType>
  <LNodeType id="TVTR" lnClass="TVTR"><DO name="VolSv" type="SAV"/></LNodeType>
  <LNodeType id="PTRC" lnClass="PTRC"><DO name="Tr" type="ACT"/></LNodeType>
  <LNodeType id="XCBR" lnClass="XCBR"><DO name="Pos" type="DPC"/></LNodeType>
  <LNodeType id="MMXU" lnClass="MMXU"><DO name="A" type="WYE"/></LNodeType>
  <LNodeType id="GGIO" lnClass="GGIO"><DO name="Ind1" type="SPS"/></LNodeType>
  <DOType id="SAV" cdc="SAV">
    <DA name="instMag" bType="Struct" type="Int" fc="MX"/><DA name="q" bType="Quality" fc="MX"/>
    <DA name="sVC" bType="Struct" type="Scaled" fc="CF"/>
  </DOType>
  <DOType id="ACT" cdc="ACT">
    <DA name="general" bType="BOOLEAN" fc="ST"/><DA name="q" bType="Quality" fc="ST"/>
  </DOType>
  <DOType id="SPS" cdc="SPS"><DA name="stVal" bType="BOOLEAN" fc="ST"/></DOType>
  <DOType id="DPC" cdc="DPC">
    <DA name="stVal" bType="Dbpos" fc="ST"/><DA name="q" bType="Quality" fc="ST"/>
    <DA name="t" bType="Timestamp" fc="ST"/><DA name="ctlModel" bType="Enum" fc="CF"/>
  </DOType>
  <DOType id="WYE" cdc="WYE"><SDO name="phsA" type="CMV"/></DOType>
  <DOType id="CMV" cdc="CMV">
    <DA name="cVal" bType="Struct" type="Vector" fc="MX"/><DA name="q" bType="Quality" fc="MX"/>
  </DOType>
  <DAType id="Int"><BDA name="i" bType="INT32"/></DAType>
  <DAType id="Float"><BDA name="f" bType="FLOAT32"/></DAType>
  <DAType id="Vector">
    <BDA name="mag" bType="Struct" type="Float"/><BDA name="ang" bType="Struct" type="Float"/>
  </DAType>
  <DAType id="Scaled"><BDA name="scaleFactor" bType="FLOAT32"><Val>0.05</Val></BDA></DAType>
</DataTypeTemplates>
"""


def text(ieds=IEDS):
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ROOT}{_DIAGRAM}{ieds}{_TEMPLATES}</SCL>\n'


def write(folder, content=None):
    path = folder / "yard.scd"
    path.write_text(content or text(), "utf-8")
    return path


def values(trip=False, position=CLOSED, kiloamps=0.25):
    """Return what the relay sends."""
    return trip, GOOD, (position, GOOD, STAMP), (((kiloamps,), (-30.0,)), GOOD), False
