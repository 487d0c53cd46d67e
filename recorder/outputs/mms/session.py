"""One client, from its association to its release, and what it may write."""

from collections.abc import Callable
from typing import Any, cast

from open61850.ber import encode_integer
from open61850.ber import encode_tlv as tlv
from open61850.data import IECData, IntData, UIntData, VisibleStringData
from open61850.mms import pdu
from open61850.mms.errors import MmsProtocolError
from open61850.server import MmsServer, ServerConnection, protocol
from open61850.server.model import ACCESS_OBJECT_ACCESS_DENIED, ACCESS_OBJECT_VALUE_INVALID

from recorder.outputs.mms import file_service, hooks
from recorder.outputs.mms.transport import REQUEST_S, LimitError, Transport

#: The longest report fits in this.
LEAST_PDU_BYTES = 1000
#: What the library's decoders raise on bad input.
MALFORMED = (MmsProtocolError, ValueError, LookupError, ArithmeticError, RecursionError)

#: A few bytes can name a whole node, and the library builds all of an answer in memory.
_MOST_MODEL_REQUEST_BYTES = 8192
_SESSION_FINISH, _SESSION_DISCONNECT, _SESSION_ABORT = 9, 10, 25
_INVALID_ARGUMENT = (1, 4)
_TOO_LONG = (4, 3)  # the error class service, and its code pdu-size
#: A gateway sets these of a report block as it enables it.
_REPORT_OPTIONS = {"RptEna", "GI", "EntryID", "PurgeBuf", "ResvTms", "OptFlds", "TrgOps"}
_REPORT_TIMES_MS = {"BufTm": range(60_001), "IntgPd": range(1000, 2**32)}


class Session(ServerConnection):
    def __init__(
        self, server: MmsServer, transport: Transport, host: str, files: file_service.FileService
    ) -> None:
        super().__init__(server, cast(Any, transport), (host,))
        self.transport, self._files = transport, files
        self.associated = False
        #: Reports that wait for the response to the write that caused them.
        self._held: list[bytes] | None = None

    def run(self, idle_s: float, may_idle: Callable[[], bool]) -> None:
        """Serve the client until it leaves. Raise OSError or one of `MALFORMED` to be rid of it."""
        try:
            if (first := self.transport.accept()) is None:
                return
            request = self._associate(first)
            while message := self.transport.receive(idle_s, may_idle):
                if message[0] == _SESSION_FINISH:
                    self.transport.send(_release_response(request.acse_context))
                    self.transport.flush()
                if message[0] in (_SESSION_FINISH, _SESSION_ABORT):
                    return
                incoming = protocol.decode_request(pdu.unwrap(message))
                if isinstance(incoming, str):
                    self.send(protocol.conclude_response())
                    idle_s = REQUEST_S
                else:
                    self._respond(incoming)
        finally:
            self._files.close()
            for hook in self.server.close_hooks:
                hook(self)

    def send(self, mms_pdu: bytes) -> None:
        with self.server.model.lock:
            if self._held is None:
                super().send(mms_pdu)
            else:
                self._held.append(mms_pdu)

    def hold_reports(self) -> None:
        with self.server.model.lock:
            self._held = self._held or []

    def _associate(self, message: bytes) -> protocol.AssociationRequest:
        request, server = protocol.decode_association_request(message), self.server
        accept, self.pdu_size = protocol.association_accept(
            request,
            max_pdu_size=server.max_pdu_size,
            max_outstanding=server.max_outstanding,
            nesting_level=server.nesting_level,
        )
        if self.pdu_size < LEAST_PDU_BYTES:
            raise LimitError(f"its largest PDU is under {LEAST_PDU_BYTES} bytes")
        self.mms_context, self.associated = request.mms_context, True
        self.transport.send(accept)
        return request

    def _respond(self, request: protocol.ConfirmedRequest) -> None:
        try:
            if request.service in file_service.SERVED + file_service.REFUSED:
                response = self._files.answer(request, self.pdu_size)
            elif len(request.content) > _MOST_MODEL_REQUEST_BYTES:
                response = protocol.confirmed_error(request.invoke_id, *_TOO_LONG)
            else:
                response = hooks.answer(self, request)
        except MALFORMED:
            response = protocol.reject(request.invoke_id, *_INVALID_ARGUMENT)
        if len(response) > self.pdu_size:
            response = protocol.confirmed_error(request.invoke_id, *_TOO_LONG)
        with self.server.model.lock:
            held, self._held = self._held or [], None
            for each in (response, *held):
                self.send(each)


def guard_write(
    session: ServerConnection, name: pdu.ObjectName, value: IECData
) -> int | bool | None:
    """Refuse every write but those that enable a report, and RcdTrg's if the model has it."""
    match name.item.split("$"):
        case ["RDRE1", "CO", "RcdTrg", "Oper"] if session.server.controls:
            return None
        case ["LLN0", "BR", _, attribute]:
            cast(Session, session).hold_reports()
            return _guard_report(session, name, attribute, value)
    return ACCESS_OBJECT_ACCESS_DENIED


def _guard_report(
    session: ServerConnection, name: pdu.ObjectName, attribute: str, value: IECData
) -> int | bool | None:
    if attribute in _REPORT_OPTIONS:
        return None
    if attribute in _REPORT_TIMES_MS:
        time_ms = value.value if isinstance(value, UIntData | IntData) else -1
        valid = time_ms == 0 or time_ms in _REPORT_TIMES_MS[attribute]
    elif attribute == "RptID":
        valid = isinstance(value, VisibleStringData) and value.value.isascii()
    elif attribute == "DatSet" and value == session.server.model.read(name):
        return True
    else:
        return ACCESS_OBJECT_ACCESS_DENIED
    return None if valid else ACCESS_OBJECT_VALUE_INVALID


def _release_response(acse_context: int) -> bytes:
    """Return ACSE's RLRE with the reason normal, in a session's DISCONNECT (ISO 8650, 8327)."""
    release = tlv(0xA0, tlv(0x63, tlv(0x80, b"\0")))
    data = tlv(0x61, tlv(0x30, tlv(0x02, encode_integer(acse_context)) + release))
    return tlv(_SESSION_DISCONNECT, tlv(0xC1, data))
