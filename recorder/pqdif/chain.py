"""A PQDIF file as its chain of records: headers, links, checksums and compression."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.container.parts import Part
from recorder.comtrade.errors import ComtradeError, Log
from recorder.pqdif import limits
from recorder.pqdif.elements import Collection, Parser, serialize
from recorder.pqdif.ids import SIGNATURE, Tag

#: The compression style and the algorithm that are not deprecated.
EACH_RECORD, ZLIB = 2, 1

_HEADER = struct.Struct("<16s16siiiI16x")
_KNOWN = (Tag.CONTAINER, Tag.DATA_SOURCE, Tag.MONITOR_SETTINGS, Tag.OBSERVATION)
_BLOCK_BYTES = 1 << 20
_AGAIN = "The file is damaged; export it again"


class _Header(NamedTuple):
    kind: bytes
    offset: int
    body_at: int
    body_bytes: int
    checksum: int


def read_chain(
    file: Part, log: Log, progress: Progress = no_progress
) -> Iterator[tuple[bytes, Collection | None]]:
    """Yield the type and body of each whole record. A body that does not inflate is None."""
    parser, compressed = Parser(), False
    in_file = limits.Budget(limits.MAX_FILE_BYTES, "bytes in a file after inflating")
    headers = list(_headers(file, log))
    if not headers:
        raise ComtradeError("the file is truncated inside its first record; copy it again")
    if headers[0].kind != Tag.CONTAINER:
        raise ComtradeError(f"the first record is not a container. {_AGAIN}")
    for n, header in enumerate(headers):
        if header.kind not in _KNOWN or (n and header.kind == Tag.CONTAINER):
            continue
        where = f"record {n + 1}, at byte {header.offset}"
        if header.body_bytes > limits.MAX_RECORD_BYTES:
            raise _too_large(where)
        stored = file.read(header.body_at, header.body_bytes)
        if zlib.adler32(stored) != header.checksum:
            log.warn(None, "a record's checksum does not match; read anyway, as meters differ")
        body = _inflated(stored, where, in_file) if compressed else stored
        in_file.spend(0 if compressed else len(stored))
        try:
            root = None if body is None else parser.parse(body)
        except ComtradeError as error:
            raise ComtradeError(f"{where}: {error.cause}. {_AGAIN}") from None
        if root is not None and not n:
            compressed = _is_compressed(root)
        yield header.kind, root
        progress((n + 1) / len(headers))


def _headers(file: Part, log: Log) -> Iterator[_Header]:
    if file.read(0, len(SIGNATURE)) != SIGNATURE:
        raise ComtradeError("not a PQDIF file: it does not start with the format's signature")
    at, seen, covered = 0, set[int](), 0
    records = limits.Budget(limits.MAX_RECORDS, "records in a file")
    while True:
        records.spend(1)
        seen.add(at)
        data = file.read(at, _HEADER.size)
        # A file that was sized ahead of its writing ends in zeros instead.
        if len(data) < _HEADER.size or not any(data):
            break
        signature, kind, header_bytes, body_bytes, link, checksum = _HEADER.unpack(data)
        where, end = f"record {len(seen)}, at byte {at}", at + header_bytes + body_bytes
        if signature != SIGNATURE or header_bytes < _HEADER.size - 16 or body_bytes < 0:
            raise ComtradeError(f"{where}: the link to it leads to no record header. {_AGAIN}")
        if end > file.size and not at < link < file.size:
            break
        covered += end - at
        if end > file.size or covered > file.size:
            raise ComtradeError(f"{where}: its size reaches outside the record. {_AGAIN}")
        if link and link in seen:
            raise ComtradeError(f"{where}: the links between records form a loop. {_AGAIN}")
        if link < 0 or (link >= file.size and link > end and file.read(end, 16) == SIGNATURE):
            raise ComtradeError(f"{where}: its link, {link}, leads outside the file. {_AGAIN}")
        yield _Header(kind, at, at + header_bytes, body_bytes, checksum)
        if not link:
            return
        at = link
    log.warn(None, f"truncated at record {len(seen)}; the observations before it are whole")


def _is_compressed(container: Collection) -> bool:
    style, algorithm = map(container.whole, (Tag.COMPRESSION_STYLE, Tag.COMPRESSION_ALGORITHM))
    if not style or not algorithm:
        return False
    if (style, algorithm) != (EACH_RECORD, ZLIB):
        raise ComtradeError(
            f"compression style {style} with algorithm {algorithm} is obsolete and not supported. "
            "Export the file with zlib compression of each record, or with none"
        )
    return True


def _inflated(stored: bytes, where: str, in_file: limits.Budget) -> bytes | None:
    inflater, blocks, size = zlib.decompressobj(), [], 0
    try:
        for start in range(0, len(stored), _BLOCK_BYTES):
            pending = stored[start : start + _BLOCK_BYTES]
            while not inflater.eof and (block := inflater.decompress(pending, _BLOCK_BYTES)):
                pending, size = inflater.unconsumed_tail, size + len(block)
                if size > limits.MAX_RECORD_BYTES:
                    raise _too_large(where)
                in_file.spend(len(block))
                blocks.append(block)
    except zlib.error:
        return None
    return b"".join(blocks) if inflater.eof else None


def _too_large(where: str) -> ComtradeError:
    return ComtradeError(
        f"{where}: its data inflates past the limit of {limits.MAX_RECORD_BYTES >> 20} MiB "
        "for one record. Export a shorter period"
    )


def format_chain(records: Iterable[tuple[bytes, Collection]]) -> Iterator[bytes]:
    """Yield a file in which every record but the first, the container, is compressed."""
    at = 0
    in_file = limits.Budget(limits.MAX_FILE_BYTES, "bytes in a file after inflating")
    for record, following in pairwise(chain(records, [None])):
        assert record is not None
        kind, body = record[0], serialize(record[1])
        in_file.spend(len(body))
        stored = zlib.compress(body) if at else body
        at += _HEADER.size + len(stored)
        link = at if following else 0
        yield _HEADER.pack(SIGNATURE, kind, _HEADER.size, len(stored), link, zlib.adler32(stored))
        yield stored
