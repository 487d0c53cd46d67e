"""One IEC 61850-9-2 frame, parsed the plain way. `batch` must always agree with this."""

from typing import NamedTuple

from recorder.protocols.net.ber import Element, MalformedError, elements, pdu_of

SV_ETHERTYPE = 0x88BA
SIMULATED = 0x8000  # in Reserved1

SAV_PDU, NO_ASDU, SEQUENCE, ASDU = 0x60, 0x80, 0xA2, 0x30
SV_ID, DAT_SET, SMP_CNT, CONF_REV, REFR_TM, SMP_SYNCH, SMP_RATE, SEQ_DATA, SMP_MOD = range(
    0x80, 0x89
)

#: The widths that each number may have. Some publishers trim or pad them as BER integers.
_WIDTHS = {
    SMP_CNT: range(1, 5),
    CONF_REV: range(1, 5),
    REFR_TM: range(8, 9),
    SMP_SYNCH: range(1, 5),
    SMP_RATE: range(1, 5),
    SMP_MOD: range(1, 5),
}
#: Old versions of libiec61850 leave room for an smpMod of two bytes, and then write one of these
#: tags and lengths, followed by so many bytes. The lengths around it do not count the surplus.
_MISSTATED_MODS = {bytes([REFR_TM, 4]): 4, bytes([SMP_MOD, 4]): 2}


class StreamHeader(NamedTuple):
    """What stays the same from one sample of a stream to the next."""

    sv_id: str
    appid: int
    simulated: bool
    data_bytes: int
    smp_rate: int | None = None
    smp_mod: int = 0


#: Where each field of one ASDU lies in the frame, by tag.
Fields = dict[int, Element]


def locate(payload: bytes) -> list[Fields]:
    """Find the fields of each ASDU in what follows the EtherType."""
    pdu = pdu_of(payload)
    if pdu.tag != SAV_PDU:
        raise MalformedError("not a savPdu")
    asdus = []
    for part in elements(payload, pdu.start, pdu.end):
        position, end = part.start, part.end
        while part.tag == SEQUENCE and position < end:
            asdu = next(elements(payload, position, min(end, len(payload))))
            fields, position = _fields(payload, asdu)
            asdus.append(fields)
            end += position - asdu.end
    if not asdus:
        raise MalformedError("no ASDU")
    return asdus


def _fields(payload: bytes, asdu: Element) -> tuple[Fields, int]:
    """Return the fields of an ASDU, and where it really ends."""
    fields, end = {}, asdu.end
    for field in elements(payload, asdu.start, asdu.end):
        fields[field.tag] = field
        is_last_but_one = field.tag == SEQ_DATA and field.end + 4 == asdu.end
        if is_last_but_one and (size := _MISSTATED_MODS.get(payload[field.end : field.end + 2])):
            end = field.end + 2 + size
            if end <= len(payload):
                fields[SMP_MOD] = Element(SMP_MOD, field.end + 2, end)
            break
    if asdu.tag != ASDU or not {SV_ID, SMP_CNT, SEQ_DATA} <= fields.keys():
        raise MalformedError("an ASDU lacks svID, smpCnt or its data")
    for tag, widths in _WIDTHS.items():
        if tag in fields and fields[tag].end - fields[tag].start not in widths:
            raise MalformedError(f"field {tag:#x} has the wrong width")
    return fields, end


def number(payload: bytes, fields: Fields, tag: int) -> int:
    """Return an unsigned field, or 0 where it is absent."""
    return int.from_bytes(payload[fields[tag].start : fields[tag].end]) if tag in fields else 0


def header(payload: bytes, fields: Fields) -> StreamHeader:
    sv_id = payload[fields[SV_ID].start : fields[SV_ID].end]
    return StreamHeader(
        sv_id=sv_id.decode("utf-8", "replace").rstrip("\0 "),
        appid=int.from_bytes(payload[:2]),
        simulated=bool(int.from_bytes(payload[4:6]) & SIMULATED),
        data_bytes=fields[SEQ_DATA].end - fields[SEQ_DATA].start,
        smp_rate=number(payload, fields, SMP_RATE) or None,
        smp_mod=number(payload, fields, SMP_MOD),
    )
