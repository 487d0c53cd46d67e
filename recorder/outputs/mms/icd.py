"""The SCL description of the server (IEC 61850-6, edition 2.1), from which it builds its model."""

from xml.etree.ElementTree import Element, SubElement

from recorder import __version__
from recorder.comtrade.scl.document import (
    BEHAVIOUR,
    HEALTH,
    NAMESPACE,
    DataTypes,
    encoded,
    xml_text,
)
from recorder.config.model import Settings
from recorder.config.sections.mms import MmsSettings
from recorder.core import MILLISECOND

DEVICE = "DR"
_VENDOR = "comtrade-recorder"
_ACCESS_POINT = "AP1"
_DATA_SET = "Records"
_REPORTED = ("RDRE1.RcdMade", "RDRE1.FltNum", "RDRE1.RcdStr", "RDRE1.MemUsed", "LLN0.Health")

_ENUMS = {
    "Beh": BEHAVIOUR,
    "Health": HEALTH,
    "CtlModel": {"status-only": 0, "direct-with-normal-security": 1},
    "OrCat": {
        **{"not-supported": 0, "bay-control": 1, "station-control": 2, "remote-control": 3},
        **{"automatic-bay": 4, "automatic-station": 5, "automatic-remote": 6},
        **{"maintenance": 7, "process": 8},
    },
}
_STRUCTS = {
    "Oper": "ctlVal:BOOLEAN origin:Originator ctlNum:INT8U T:Timestamp Test:BOOLEAN Check:Check",
    "Originator": "orCat:OrCat orIdent:Octet64",
}
_STATUS = "stVal:{}:ST:dchg q:Quality:ST:qchg t:Timestamp:ST"
_TEXT = "VisString255:DC"
_OBJECTS = {
    "ENC": f"{_STATUS.format('Beh')} ctlModel:CtlModel:CF:dchg",
    "ENS_Beh": _STATUS.format("Beh"),
    "ENS_Health": _STATUS.format("Health"),
    "SPS": _STATUS.format("BOOLEAN"),
    "INS": _STATUS.format("INT32"),
    "SPC": f"{_STATUS.format('BOOLEAN')} Oper:Oper:CO ctlModel:CtlModel:CF:dchg",
    "ING": "setVal:INT32:SP:dchg",
    "SPG": "setVal:BOOLEAN:SP:dchg",
    "LPL": f"vendor:{_TEXT} swRev:{_TEXT} configRev:{_TEXT} ldNs:VisString255:EX",
    "DPL": f"vendor:{_TEXT} swRev:{_TEXT} model:{_TEXT}",
}
_NODES = {
    "LLN0": "Mod:ENC Beh:ENS_Beh Health:ENS_Health NamPlt:LPL",
    "LPHD": "PhyNam:DPL PhyHealth:ENS_Health Proxy:SPS",
    "RDRE": "Beh:ENS_Beh RcdMade:SPS FltNum:INS RcdStr:SPS MemUsed:INS RcdTrg:SPC "
    "PreTmms:ING PstTmms:ING ReTrgMod:SPG ExclTmms:ING",
}
_TYPES = DataTypes("Recorder", _OBJECTS, _STRUCTS, _ENUMS)
_FOR_COMMANDS = ("SPC", "Oper", "Originator", "OrCat")
_SERVICES = "GetDirectory GetDataObjectDefinition DataObjectDirectory GetDataSetValue"
_SERVICES += " DataSetDirectory ReadWrite GetCBValues FileHandling"
_REPORT_FIELDS = "seqNum timeStamp dataSet reasonCode entryID configRef bufOvfl"


def rdre_settings(settings: Settings) -> dict[str, int]:
    record = settings.record
    return {
        "PreTmms": record.pre // MILLISECOND,
        "PstTmms": record.post // MILLISECOND,
        "ReTrgMod": record.retrigger,
        "ExclTmms": record.holdoff // MILLISECOND,
    }


def format_icd(settings: Settings) -> bytes:
    """Return the file, in UTF-8. The settings must have an `mms` section."""
    mms = settings.mms
    assert mms is not None
    root = Element("SCL", xmlns=NAMESPACE, version="2007", revision="B", release="4")
    SubElement(root, "Header", id=mms.ied_name, toolID=f"{_VENDOR} {__version__}")
    _communication(root, mms)
    ied = SubElement(
        root,
        "IED",
        name=mms.ied_name,
        desc=xml_text(f"{settings.device} at {settings.station}"),
        manufacturer=_VENDOR,
        type="recorder",
        configVersion="1",
        originalSclVersion="2007",
        originalSclRevision="B",
        originalSclRelease="4",
    )
    _services(ied, mms)
    server = SubElement(SubElement(ied, "AccessPoint", name=_ACCESS_POINT), "Server")
    SubElement(server, "Authentication", none="true")
    _nodes(SubElement(server, "LDevice", inst=DEVICE), settings, mms)
    root.append(_TYPES.templates(_NODES, left_out=() if mms.commands else _FOR_COMMANDS))
    return encoded(root)


def _communication(root: Element, mms: MmsSettings) -> None:
    network = SubElement(SubElement(root, "Communication"), "SubNetwork", name="StationBus")
    network.set("type", "8-MMS")
    point = SubElement(network, "ConnectedAP", iedName=mms.ied_name, apName=_ACCESS_POINT)
    host, values = mms.listen.host, {}
    if not host.is_unspecified:
        values["IP" if host.version == 4 else "IPv6"] = host.exploded
    values |= {"OSI-TSEL": "0001", "OSI-SSEL": "0001", "OSI-PSEL": "00000001"}
    if mms.listen.port != 102:
        values["MMS-Port"] = str(mms.listen.port)
    address = SubElement(point, "Address")
    for kind, value in values.items():
        SubElement(address, "P", type=kind).text = value


def _services(ied: Element, mms: MmsSettings) -> None:
    services, most = SubElement(ied, "Services", nameLength="64"), str(mms.max_clients)
    SubElement(services, "DynAssociation", max=most)
    for name in _SERVICES.split():
        SubElement(services, name)
    SubElement(services, "ConfReportControl", max=most, bufMode="buffered", bufConf="false")
    dynamic = dict.fromkeys(("rptID", "optFields", "bufTime", "trgOps", "intgPd"), "Dyn")
    SubElement(services, "ReportSettings", dynamic, cbName="Fix", datSet="Fix", resvTms="true")


def _nodes(device: Element, settings: Settings, mms: MmsSettings) -> None:
    zero = SubElement(device, "LN0", lnClass="LLN0", inst="", lnType=_TYPES.id("LLN0"))
    _report(zero, mms.max_clients)
    maker = {"vendor": _VENDOR, "swRev": __version__}
    _values(zero, "Mod", stVal="on", ctlModel="status-only")
    _values(zero, "Beh", stVal="on")
    _values(zero, "NamPlt", **maker, configRev="1", ldNs="IEC 61850-7-4:2007B")
    physical, rdre = (
        SubElement(device, "LN", lnClass=name, inst="1", lnType=_TYPES.id(name))
        for name in ("LPHD", "RDRE")
    )
    _values(physical, "PhyNam", **maker, model="recorder")
    _values(rdre, "Beh", stVal="on")
    if mms.commands:
        _values(rdre, "RcdTrg", ctlModel="direct-with-normal-security")
    for name, value in rdre_settings(settings).items():
        _values(rdre, name, setVal=str(value).lower())


def _report(zero: Element, instances: int) -> None:
    members = SubElement(zero, "DataSet", name=_DATA_SET)
    for node, name in (member.split(".") for member in _REPORTED):
        instance = {"lnInst": node[4:]} if node[4:] else {}
        SubElement(members, "FCDA", instance, ldInst=DEVICE, lnClass=node[:4], doName=name, fc="ST")
    control = SubElement(
        zero, "ReportControl", name="brcb", datSet=_DATA_SET, confRev="1", buffered="true"
    )
    SubElement(control, "TrgOps", dchg="true", qchg="true", gi="true")
    SubElement(control, "OptFields", dict.fromkeys(_REPORT_FIELDS.split(), "true"))
    SubElement(control, "RptEnabled", max=str(instances))


def _values(node: Element, data_object: str, **values: str) -> None:
    instance = SubElement(node, "DOI", name=data_object)
    for name, value in values.items():
        SubElement(SubElement(instance, "DAI", name=name, valKind="RO"), "Val").text = value
