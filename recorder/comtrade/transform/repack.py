"""Between a CFF and separate files, with every section kept byte for byte (clause 10)."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from recorder.comtrade.cfg.read import parse_cfg
from recorder.comtrade.container import cff
from recorder.comtrade.container.output import Progress, no_progress, save, save_sections
from recorder.comtrade.container.parts import Part, Parts
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.model import DataType
from recorder.comtrade.reader import data_part
from recorder.comtrade.text import decode, unicode_form

# A separator must start a line. Text that has no final line end is given one after this run of
# white space, which no reader minds, and which tells the way back to take both off again.
_ADDED_END = b" \t \t"
# The recorder fills the room that it left for a CFF's head with blank lines at the end of the HDR.
# A separate HDR has one short line of white space instead: this mark, and the size of that head in
# binary, with a space for 0 and a tab for 1. From that the way back restores the lines.
_HEAD_SIZE_MARK = b"\t\t \t\t "
_HEAD_SIZE_LINE = re.compile(rb"(?<=\n)%s([ \t]{1,24})\r\n\Z" % _HEAD_SIZE_MARK)
_OWN_INF = b"[Recorder Record]"
_BLOCK_BYTES = 1 << 20


def repack(
    parts: Parts, path: Path, progress: Progress = no_progress
) -> tuple[list[Path], list[str]]:
    """Write the sections as the `.cff` or `.cfg` that `path` names. Return files and warnings."""
    log = Log(parts.sections["CFG"].path)
    texts = {name: part.text_bytes() for name, part in parts.sections.items() if name != "DAT"}
    config = parse_cfg(parts.layout(), Log(log.file))
    dat = data_part(parts, config, log)
    if parts.frame:
        texts = {name: re.sub(_ADDED_END + rb"\r?\n\Z", b"", text) for name, text in texts.items()}
        texts = {name: text for name, text in texts.items() if text not in (b"\r\n", b"\n", b"")}
    if path.suffix.lower() == ".cfg":
        if parts.frame and "HDR" in texts and texts.get("INF", b"").startswith(_OWN_INF):
            texts["HDR"] = _without_padding(texts["HDR"], dat.offset)
        files: dict[str, Iterable[bytes]] = {name: [text] for name, text in texts.items()}
        files = {"CFG": files["CFG"], "DAT": _copied(dat, progress)} | files
        return save_sections(path, files), log.warnings()

    is_text = config.data_type is DataType.ASCII
    if is_text and _is_wide(dat.read(0, 512), "DAT", log):
        dat = dat.as_utf8()
    for name, text in texts.items():
        if _is_wide(text, name, log):
            texts[name] = decode(text).text.encode()
        if found := cff.find_separators(texts[name]):
            cause = "this line would pass for a separator inside a CFF; change or remove it"
            raise ComtradeError(cause, parts.sections[name].path, found[0].line)
    newline = b"\r\n" if b"\r" in texts["CFG"] else b"\n"
    cfg_text, inf, hdr = (_ended(texts.get(name, b""), newline) for name in cff.SECTIONS[:3])
    size = 0
    if not is_text and (line := _HEAD_SIZE_LINE.search(hdr)):
        hdr, size = hdr[: line.start()], int(line[1].translate(bytes.maketrans(b" \t", b"01")), 2)
    head = cff.format_head(cfg_text, inf, hdr, None if is_text else dat.size, size, newline=newline)
    # ASCII data brings its own end-of-file byte, which also ends the CFF.
    tail = b"" if is_text else cff.END_OF_FILE
    return save(path, {path: chain([head], _copied(dat, progress), [tail])}), log.warnings()


def _without_padding(hdr: bytes, head_bytes: int) -> bytes:
    if not re.search(rb"(\r\n){2} ?\r\n\Z", hdr[-8:]):
        return hdr
    digits = f"{head_bytes:b}".encode().translate(bytes.maketrans(b"01", b" \t"))
    return b"%s\r\n%s%s\r\n" % (hdr.rstrip(b" \r\n"), _HEAD_SIZE_MARK, digits)


def _is_wide(text: bytes, name: str, log: Log) -> bool:
    encoding, _ = unicode_form(text) or ("utf-8", 0)
    if encoding != "utf-8":
        log.warn(None, f"a CFF cannot hold {encoding}, so the {name} is written as UTF-8")
    return encoding != "utf-8"


def _ended(text: bytes, newline: bytes) -> bytes:
    return text if not text or text.endswith((b"\n", b"\r")) else text + _ADDED_END + newline


def _copied(part: Part, progress: Progress) -> Iterator[bytes]:
    for n, block in enumerate(part.blocks(_BLOCK_BYTES), 1):
        yield block
        progress(min(1, n * _BLOCK_BYTES / part.size))
