"""What a record says about itself, read without touching its data."""

from dataclasses import dataclass
from pathlib import Path

from recorder.comtrade.cfg.read import parse_cfg
from recorder.comtrade.cfg.stamps import parse_stamp
from recorder.comtrade.container.parts import Parts, find
from recorder.comtrade.errors import ComtradeError, Log, quoted
from recorder.comtrade.model import Config
from recorder.comtrade.reader import failures_of
from recorder.comtrade.text import decode


@dataclass(frozen=True)
class Head:
    """`config` is as declared, which the data may not bear out."""

    config: Config
    inf: str
    #: Where the data begins in its file; None if there is none.
    data_offset: int | None


def read_head(path: Path) -> Head:
    with failures_of(path):
        parts = find(path)
        sections = parts.sections
        return Head(
            parse_cfg(parts.layout(), Log(sections["CFG"].path)),
            decode(sections["INF"].text_bytes()).text if "INF" in sections else "",
            sections["DAT"].offset if "DAT" in sections else None,
        )


def stamps_in_order(parts: Parts, config: Config, day_first: bool) -> tuple[int, int]:
    """Return the start and the trigger for an order of day and month that the user knows."""
    layout = parts.layout()
    times: list[int] = []
    for row, as_read in ((layout.start, config.start_ns), (layout.trigger, config.trigger_ns)):
        stamp = parse_stamp(row.text) if row else None
        if row is None or stamp is None or as_read not in (stamp.to_ns(True), stamp.to_ns(False)):
            times.append(times[0] if times else as_read)
        elif (time_ns := stamp.to_ns(day_first)) is not None:
            times.append(time_ns)
        else:
            order = "day" if day_first else "month"
            cause = f"{quoted(row.text)} cannot have the {order} first; correct the dateformat"
            raise ComtradeError(cause, parts.sections["CFG"].path, row.line)
    return times[0], times[1]
