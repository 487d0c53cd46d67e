"""A binary DAT as a `Table`. The file's size, never the CFG's word, decides what is allocated."""

from itertools import pairwise

import numpy as np

from recorder.comtrade.container.parts import Part
from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING, MISSING_STAMP, row_dtype
from recorder.comtrade.dat.table import Table
from recorder.comtrade.errors import Log
from recorder.comtrade.limits import check_values
from recorder.comtrade.model import Config, DataType

_BLOCK_BYTES = 1 << 18
_FILLER = b"\0\x1a\xff"

# Sample numbers that end by standing still or leaping, this many times, mean that rows slipped.
_LOST_STEPS = 8
_WILD_STEP = 100


def row_size(config: Config, data_type: DataType | None = None) -> int:
    return row_dtype(data_type or config.data_type, len(config.analog), len(config.status)).itemsize


def read_binary(part: Part, config: Config, log: Log) -> Table:
    size, declared = row_size(config), config.rates[-1].end_sample
    check_values(part.size // size, len(config.analog) + len(config.status), part.path)
    if (cause := misfit(part, config)) is not None:
        log.fail(None, cause)
    table = unpack(part, config)
    rows = len(table)
    if rows and not _follows(table, rows - 1):
        rows = _without_padding(part, table, size)
    rest = part.read(rows * size, 1 << 16).strip(b"\x1a\r\n")
    if rest or part.size - rows * size > 2:
        kind = "are not a whole row" if rest.strip(b"\0") else "are padding"
        log.warn(None, f"the last {part.size - rows * size} bytes {kind}; ignored")
    table = table.head(rows)
    if rows > _LOST_STEPS and part.size != declared * size:
        steps = np.diff(table.numbers[-_LOST_STEPS - 1 :])
        if _follows(table, 1) and ((steps == 0) | (steps > _WILD_STEP)).all():
            slip = int(np.argmax(np.diff(table.numbers) != 1)) + 1
            cause = (
                f"bytes are lost or added after sample {slip}, near byte {slip * size} of the data"
            )
            log.fail(None, cause)
    return table


def unpack(part: Part, config: Config) -> Table:
    """Return every whole row."""
    analog, status = len(config.analog), len(config.status)
    layout = row_dtype(config.data_type, analog, status)
    count = part.size // layout.itemsize
    numbers, stamps = np.empty(count, np.uint32), np.empty(count)
    raw = np.empty((count, analog), COUNT_DTYPE[config.data_type])
    packed = np.empty((count, *layout["status"].shape), np.uint8)
    missing = np.zeros(raw.shape, bool)

    start = 0
    for block in part.blocks(max(1, _BLOCK_BYTES // layout.itemsize) * layout.itemsize):
        rows = np.frombuffer(block, layout, len(block) // layout.itemsize)
        here = slice(start, start + len(rows))
        start = here.stop
        numbers[here], stamps[here] = rows["number"], rows["stamp"]
        stamps[here][stamps[here] == MISSING_STAMP] = np.nan
        for target, name in ((raw[here], "analog"), (packed[here], "status")):
            # Copying a row as one opaque item is several times faster than value by value.
            if target.size:
                item = f"V{target[0].nbytes}"
                target.view(item)[:] = rows[name].view(item)
        absent = raw[here] == MISSING[config.data_type]
        if config.data_type is DataType.FLOAT32:
            absent |= ~np.isfinite(raw[here])
        if absent.any():
            missing[here] = absent
    bits = np.unpackbits(packed.ravel(), bitorder="little").reshape(count, 8 * packed.shape[1])
    return Table(numbers, stamps, raw, missing, bits[:, :status].view(bool))


def misfit(part: Part, config: Config) -> str | None:
    """Return why the rows cannot have the size that the CFG gives them, if they cannot."""
    size = row_size(config)
    head = part.read(0, max(1 << 16, 8 * size))
    head = head[: len(head.rstrip(_FILLER)) + 3]
    if _counts_up(head, size):
        return None
    if len(head) >= 8 and not head.translate(None, b"0123456789+-.eE, \t\r\n\x1a\xef\xbb\xbf"):
        return f"the CFG says {config.data_type}, but the data is text; its type should be ASCII"
    actual = next(
        (n for n in range(10, min(len(head) // 2, 8192) + 1) if _counts_up(head, n)), None
    )
    if actual is None:
        # Some devices leave the numbers at 0. Then only the size of the file can vouch for it.
        first = head[:4]
        unnumbered = all(head[n : n + 4] == first for n in range(0, len(head) - size + 1, size))
        exact = 0 <= part.size - config.rates[-1].end_sample * size <= 2
        if exact or (unnumbered and part.size % size < 2) or part.size < 2 * size:
            return None
        return f"the sample numbers do not count up in rows of {size} bytes, as the CFG makes them"
    fitting = [kind for kind in COUNT_DTYPE if row_size(config, kind) == actual]
    if has_line_ends(head, size):
        hint = "each row ends with a line end, which binary data must not have"
    elif fitting:
        hint = f"that would fit {' or '.join(fitting)}"
    else:
        hint = "check its channel counts, and that both files belong to one record"
    return f"the rows have {actual} bytes, but the CFG makes them {size}; {hint}"


def has_line_ends(head: bytes, size: int) -> bool:
    """Tell whether a separator follows each row of `size` bytes."""
    return any(
        head[size : size + len(end)] == end and _counts_up(head, size + len(end))
        for end in (b"\r\n", b"\n", b",")
    )


def _counts_up(head: bytes, size: int) -> bool:
    """Tell whether most of the first rows have consecutive numbers, if rows have this size."""
    starts = range(0, min(len(head) - 3, 8 * size), size)
    numbers = [int.from_bytes(head[start : start + 4], "little") for start in starts]
    steps = sum(b - a == 1 for a, b in pairwise(numbers))
    return 2 * steps > len(numbers) - 1 > 0


def _follows(table: Table, row: int) -> bool:
    return row > 0 and int(table.numbers[row]) - int(table.numbers[row - 1]) == 1


def _without_padding(part: Part, table: Table, size: int) -> int:
    """Return the number of rows before a run of filler, as left by a transfer or a full disk."""
    real = np.flatnonzero(~np.isin(table.numbers, (0, 0x1A1A1A1A, 0xFFFFFFFF)))
    rows = int(real[-1]) + 1 if len(real) else len(table)
    filler = part.read(rows * size, 1 << 20)
    return rows if not filler.strip(_FILLER) else len(table)
