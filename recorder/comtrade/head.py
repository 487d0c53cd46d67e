"""What a record says about itself, read without touching its data."""

from dataclasses import dataclass
from pathlib import Path

from recorder.comtrade.cfg_layout import lay_out
from recorder.comtrade.cfg_read import parse_cfg
from recorder.comtrade.errors import Log
from recorder.comtrade.model import Config
from recorder.comtrade.parts import find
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
        sections = find(path).sections
        cfg = sections["CFG"]
        layout = lay_out(decode(cfg.text_bytes()).text, cfg.first_line)
        return Head(
            parse_cfg(layout, Log(cfg.path)),
            decode(sections["INF"].text_bytes()).text if "INF" in sections else "",
            sections["DAT"].offset if "DAT" in sections else None,
        )
