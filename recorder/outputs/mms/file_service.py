"""The file services of MMS (ISO 9506-2, annex D) for one client: list, open, read and close."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count

from open61850.ber import decode_integer, decode_unsigned, encode_integer, iter_tlvs
from open61850.ber import encode_tlv as tlv
from open61850.server.protocol import ConfirmedRequest, confirmed_error, confirmed_response

from recorder.outputs.mms.directory import Directory, Entry
from recorder.outputs.mms.sections import Sections

log = logging.getLogger(__name__)

OPEN, READ, CLOSE, DIRECTORY = SERVED = (72, 73, 74, 77)
#: ObtainFile, FileRename and FileDelete.
REFUSED = (46, 75, 76)
MOST_OPEN_FILES = 8

# An error's class and code.
_OTHER, _BAD_POSITION, _DENIED, _NO_SUCH_FILE = ((11, code) for code in (0, 5, 6, 7))
_TOO_MANY_OPEN = (3, 4)
#: What a response adds to its data or entries, at most.
_OVERHEAD_BYTES = 32
#: A page of a listing ends after this long, so that a slow disk does not time the client out.
_PAGE_S = 0.5


class _RefusalError(Exception):
    """Its arguments are the error's class and code."""


@dataclass
class _OpenFile:
    sections: Sections
    extension: str
    size: int
    position: int


class FileService:
    def __init__(self, directory: Directory, on_sent: Callable[[], None]) -> None:
        self._directory, self._on_sent = directory, on_sent
        self._files: dict[int, _OpenFile] = {}
        self._handles = count(1)

    def answer(self, request: ConfirmedRequest, pdu_size: int) -> bytes:
        """Raise ValueError or KeyError if the request is malformed."""
        try:
            content = self._serve(request.service, request.content, pdu_size - _OVERHEAD_BYTES)
        except _RefusalError as refusal:
            return confirmed_error(request.invoke_id, *refusal.args)
        except FileNotFoundError:
            return confirmed_error(request.invoke_id, *_NO_SUCH_FILE)
        except OSError as error:
            log.warning("the records cannot be read: %s", error)
            return confirmed_error(request.invoke_id, *_OTHER)
        constructed = request.service != CLOSE
        return confirmed_response(
            request.invoke_id, request.service, content, constructed=constructed
        )

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].sections.close()

    def _serve(self, service: int, content: bytes, room: int) -> bytes:
        if service in REFUSED:
            raise _RefusalError(*_DENIED)
        if service in (OPEN, DIRECTORY):
            fields = {field.tag: field.value for field in iter_tlvs(content)}
            return self._open(fields) if service == OPEN else self._list(fields, room)
        if (handle := decode_integer(content)) not in self._files:
            raise _RefusalError(*_OTHER)
        if service == READ:
            return self._read(self._files[handle], room)
        self._files.pop(handle).sections.close()
        return b""

    def _open(self, fields: dict[int, bytes]) -> bytes:
        name, position = self._directory.parse(_path(fields[0xA0])), decode_unsigned(fields[0x81])
        if name is None:
            raise _RefusalError(*_NO_SUCH_FILE)
        if len(self._files) >= MOST_OPEN_FILES:
            raise _RefusalError(*_TOO_MANY_OPEN)
        sections = self._directory.open(name)
        if position > (size := sections.size(name.extension)):
            sections.close()
            raise _RefusalError(*_BAD_POSITION)
        handle = next(self._handles)
        self._files[handle] = _OpenFile(sections, name.extension, size, position)
        return tlv(0x80, encode_integer(handle)) + _attributes(size, sections.modified_s)

    def _read(self, file: _OpenFile, room: int) -> bytes:
        data = file.sections.read(file.extension, file.position, room)
        file.position += len(data)
        more = file.position < file.size
        if data and not more:
            self._on_sent()
        return tlv(0x80, data) + _more_follows(more)

    def _list(self, fields: dict[int, bytes], room: int) -> bytes:
        name, after = (self._directory.parse(_path(fields.get(tag, b""))) for tag in (0xA0, 0xA1))
        if name:
            with closing(self._directory.open(name)) as sections:
                entries = iter([Entry(name, sections.size(name.extension), sections.modified_s)])
        else:
            entries = self._directory.entries(after)
        page, more, until_s = bytearray(), False, time.monotonic() + _PAGE_S
        for entry in entries:
            path = tlv(0xA0, tlv(0x19, str(entry.name).encode()))
            encoded = tlv(0x30, path + _attributes(entry.size, entry.modified_s))
            full = len(page) + len(encoded) > room or time.monotonic() > until_s
            if more := bool(page) and full:
                break
            page += encoded
        return tlv(0xA0, tlv(0x30, bytes(page))) + _more_follows(more)


def _path(content: bytes) -> str:
    return "/".join(part.value.decode("ascii", "replace") for part in iter_tlvs(content))


def _attributes(size: int, modified_s: float) -> bytes:
    modified = f"{datetime.fromtimestamp(modified_s, UTC):%Y%m%d%H%M%S.%f}"[:-3] + "Z"
    return tlv(0xA1, tlv(0x80, encode_integer(min(size, 2**32 - 1))) + tlv(0x81, modified.encode()))


def _more_follows(more: bool) -> bytes:
    return tlv(0x81, b"\xff" if more else b"\0")
