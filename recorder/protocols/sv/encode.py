"""Sampled-value frames, built a table at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net import ber
from recorder.protocols.net.packed import Bytes, Ints
from recorder.protocols.sv import frame


@dataclass(frozen=True)
class Publisher:
    """How one stream's frames are addressed and packed."""

    sv_id: str
    appid: int = 0x4000
    asdus: int = 1
    conf_rev: int = 1
    smp_synch: int = 0
    simulated: bool = True
    destination: bytes = bytes.fromhex("010ccd040000")
    source: bytes = bytes.fromhex("020000000001")
    vlan_id: int | None = None
    vlan_priority: int = 4

    def frames(self, counts: Ints, values: NDArray[np.int32], quality: NDArray[np.uint32]) -> Bytes:
        """Return one frame a row. The number of samples must be a multiple of `asdus`."""
        pairs = np.empty((*values.shape, 2), ">u4")
        pairs[..., 0], pairs[..., 1] = values.astype(np.uint32), quality
        data = pairs.reshape(len(values), 2 * values.shape[1]).view(np.uint8)
        counters = counts.astype(">u2")[:, None].view(np.uint8)
        head, payload = self._link_header(), self._payload(data.shape[1])
        template = np.frombuffer(head + payload, np.uint8)
        frames = np.tile(template, (len(counts) // self.asdus, 1))
        for slot, fields in enumerate(frame.locate(payload)):
            for tag, table in ((frame.SMP_CNT, counters), (frame.SEQ_DATA, data)):
                start, end = len(head) + fields[tag].start, len(head) + fields[tag].end
                frames[:, start:end] = table[slot :: self.asdus]
        return frames

    def _link_header(self) -> bytes:
        tag = b""
        if self.vlan_id is not None:
            tag = b"\x81\x00" + (self.vlan_priority << 13 | self.vlan_id).to_bytes(2)
        return self.destination + self.source + tag + frame.SV_ETHERTYPE.to_bytes(2)

    def _payload(self, data_bytes: int) -> bytes:
        asdu = (
            ber.encode(frame.SV_ID, self.sv_id.encode())
            + ber.encode(frame.SMP_CNT, bytes(2))
            + ber.encode(frame.CONF_REV, self.conf_rev.to_bytes(4))
            + ber.encode(frame.SMP_SYNCH, bytes([self.smp_synch]))
            + ber.encode(frame.SEQ_DATA, bytes(data_bytes))
        )
        pdu = ber.encode(
            frame.SAV_PDU,
            ber.encode(frame.NO_ASDU, bytes([self.asdus]))
            + ber.encode(frame.SEQUENCE, ber.encode(frame.ASDU, asdu) * self.asdus),
        )
        words = (self.appid, 8 + len(pdu), frame.SIMULATED if self.simulated else 0, 0)
        return b"".join(word.to_bytes(2) for word in words) + pdu
