"""The frame of a CFF: its separators and its end (C37.111-2013, clause 10)."""

END_OF_FILE = b"\x1a"


def format_head(cfg: bytes, inf: bytes, hdr: bytes, dat_bytes: int | None, size: int = 0) -> bytes:
    """Return all that comes before the data. `dat_bytes` is None for ASCII data.

    Each section must end with a line end, or be empty. The head of binary data is padded to `size`
    with blank lines, so that it can replace an earlier head in front of data already written.
    """
    sections = b"".join(
        b"--- file type: %s ---\r\n%s" % (name, text or b"\r\n")
        for name, text in ((b"CFG", cfg), (b"INF", inf), (b"HDR", hdr))
    )
    if dat_bytes is None:
        return sections + b"--- file type: DAT ASCII ---\r\n"
    # BINARY stands for all three binary types: the standard names no other spelling here.
    separator = b"--- file type: DAT BINARY: %s%d ---\r\n"
    spare = max(0, size - len(sections) - len(separator % (b"", dat_bytes)))
    return sections + b"\r\n" * (spare // 2) + separator % (b"0" * (spare % 2), dat_bytes)
