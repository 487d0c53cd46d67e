"""The sizes past which a file is refused before anything is allocated for it."""

from pathlib import Path

from recorder.comtrade.errors import ComtradeError

#: A CFG, INF or HDR, or the three together in a CFF.
MAX_TEXT_BYTES = 64 << 20

#: Room for the 999,999 channels and 999 rates that the standard allows.
MAX_CFG_LINES = 1_010_000

#: A CSV file, or ASCII data in UTF-16: both are decoded in one piece.
MAX_DECODED_BYTES = 1 << 30

#: The data of a zipped record, which is inflated into memory.
MAX_ZIPPED_BYTES = 1 << 30

#: Samples times channels. A record is held in memory, where a time costs as much as 4 channels.
MAX_VALUES = 1_000_000_000


def check_values(samples: float, channels: int, file: Path | None = None) -> None:
    """Refuse a record that is too large to hold."""
    most = MAX_VALUES // (channels + 4)
    if samples > most:
        cause = (
            f"{samples:,.0f} samples are too many: with {channels} channels the limit is {most:,}"
        )
        raise ComtradeError(cause, file)


def check_bytes(size: int, limit: int, what: str, file: Path) -> None:
    """Refuse text that is too large to decode."""
    if size > limit:
        raise ComtradeError(f"too large: the limit for {what} is {limit >> 20} MiB", file)
