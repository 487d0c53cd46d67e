"""All that relies on parts of open61850 that are private, or that it does not document.

The version is pinned for their sake. Before another is allowed, tests/outputs/mms must pass on it.
"""

import time
from collections.abc import Iterable
from io import BytesIO
from typing import Any, cast

from open61850.data import BoolData, IECData, OctetStringData
from open61850.mms.pdu import ObjectName
from open61850.server import IedModel, MmsServer, ServerConnection, protocol
from open61850.server.model import ACCESS_OBJECT_VALUE_INVALID
from open61850.server.reporting import ReportControl, ReportEngine


def model_of(scl: bytes) -> IedModel:
    """The library asks for a path, and passes it to a parser that also takes an open file."""
    return IedModel.from_scl(cast(Any, BytesIO(scl)))


def advertise(services: Iterable[int]) -> None:
    """Add to the services that every association in this process is told of."""
    unused, bits = protocol.SERVICES_SUPPORTED
    number = int.from_bytes(bits)
    for service in services:
        number |= 1 << (8 * len(bits) - 1 - service)
    protocol.SERVICES_SUPPORTED = unused, number.to_bytes(len(bits))


def answer(connection: ServerConnection, request: protocol.ConfirmedRequest) -> bytes:
    """Return the library's response to a request that browses, reads or writes the model."""
    return connection._service(request)


class BufferedReports:
    """The library's report engine, changed so that a client that was away misses nothing.

    Left alone, a block buffers only once it has been enabled, numbers its entries from 1 at each
    start, takes any EntryID, and sends no old entry unless the client has written an EntryID.
    """

    def __init__(self, server: MmsServer) -> None:
        self._model = server.model
        server.write_hooks.append(self._before_write)
        self._blocks = ReportEngine(server).controls
        self._resume_after: dict[tuple[ReportControl, ServerConnection], IECData] = {}
        server.close_hooks.append(self._forget)
        for block in self._blocks.values():
            block.ever_enabled, block.next_entry = True, time.time_ns()

    def enabled_by(self, connection: ServerConnection) -> bool:
        return any(block.enabled and block.owner is connection for block in self._blocks.values())

    def _forget(self, connection: ServerConnection) -> None:
        for block in self._blocks.values():
            self._resume_after.pop((block, connection), None)

    def _before_write(
        self, connection: ServerConnection, name: ObjectName, value: IECData
    ) -> int | bool | None:
        item, _, attribute = name.item.rpartition("$")
        if (block := self._blocks.get((name.domain or "", item))) is None:
            return None
        with block.engine._lock, self._model.lock:
            if block.enabled or block.held_by_other(connection):
                return None
            if attribute == "EntryID" and isinstance(value, OctetStringData):
                known = {0, *(entry.entry_id for entry in block.buffer)}
                if len(value.value) != 8 or int.from_bytes(value.value) not in known:
                    return ACCESS_OBJECT_VALUE_INVALID
                self._resume_after[block, connection] = value
            elif attribute == "RptEna" and value == BoolData(True):
                after = self._resume_after.pop((block, connection), OctetStringData(bytes(8)))
                block.set_attr("EntryID", after)
                # Under the same lock, or a new entry would move the EntryID on.
                return block.engine._on_write(connection, name, value)
        return None
