"""Takes the debugging data out of a shared library of any 64-bit little-endian architecture.

Several wheels are nine tenths debugging data, and `strip` knows only its own machine's
architecture. The layouts are those of ELF-64 in the System V ABI.
"""

import struct

_MAGIC = b"\x7fELF\x02\x01"
_HEADER = struct.Struct("<32xQQ6xHHHHH")
_SEGMENT = struct.Struct("<8xQ16xQ")
_SECTION = struct.Struct("<IIQQQQIIQQ")
_SECTION_TABLE_AT, _OFFSET, _SIZE, _FLAGS, _ALLOCATED = 40, 4, 5, 2, 2


def stripped(library: bytes) -> bytes:
    """Cut off all that lies after the last segment, which the dynamic loader never reads.

    The table of sections is written anew at the end, with the sections that were cut left empty.
    """
    if not library.startswith(_MAGIC):
        return library
    segments_at, sections_at, size, segments, _, count, names_index = _HEADER.unpack_from(library)
    spans = (_SEGMENT.unpack_from(library, segments_at + n * size) for n in range(segments))
    end = max(segments_at + segments * size, *map(sum, spans))
    table = library[sections_at : sections_at + count * _SECTION.size]
    sections = [list(fields) for fields in _SECTION.iter_unpack(table)]
    if not sections:
        return library
    names = sections[names_index]
    result = bytearray(library[:end] + library[names[_OFFSET] : names[_OFFSET] + names[_SIZE]])
    result += bytes(-len(result) % 8)
    names[_OFFSET] = end
    struct.pack_into("<Q", result, _SECTION_TABLE_AT, len(result))
    for each in sections:
        kept = each is names or each[_FLAGS] & _ALLOCATED or each[_OFFSET] + each[_SIZE] <= end
        result += _SECTION.pack(*each) if kept else bytes(_SECTION.size)
    return min(library, bytes(result), key=len)
