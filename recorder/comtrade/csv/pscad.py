"""The output of PSCAD: run.inf names the channels, and run_01.out, run_02.out hold ten each."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from recorder.comtrade.container.parts import sibling, whole_file
from recorder.comtrade.csv.table import Shape
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.text import decode, split_lines

_CHANNEL = re.compile(r"\s*PGB\( *\d+\)")
_FIELD = re.compile(r'\b(Desc|Group|Units)="([^"]*)"')
_NUMBERED = re.compile(r"(.+)_(\d{2,4})")
_CHANNELS_PER_FILE = 10


@dataclass(frozen=True)
class Run:
    """The name and the unit of each channel of a run, from its `inf` file."""

    inf: Path
    channels: list[tuple[str, str]]

    def files(self) -> list[Path]:
        count = -(-len(self.channels) // _CHANNELS_PER_FILE)
        paths = (self.inf.with_name(f"{self.inf.stem}_{n:02}.out") for n in range(1, count + 1))
        return [sibling(path, "OUT", search=True) or path for path in paths]

    def named(self, path: Path, shape: Shape) -> Shape:
        """Return the shape of one of the run's files, with the names and units of its columns."""
        numbered = _NUMBERED.fullmatch(path.stem)
        is_part = numbered and path.stem.casefold() != self.inf.stem.casefold()
        first = (int(numbered[2]) - 1) * _CHANNELS_PER_FILE if numbered and is_part else 0
        count = len(shape.titles) - 1
        own = self.channels[first : first + max(count, _CHANNELS_PER_FILE)]
        if len(own) != count or not own:
            cause = f"it has {count} channel(s), but {self.inf.name} names {len(own)} for it"
            raise ComtradeError(f"{cause}; are they from the same run?", path)
        names, units = zip(*own, strict=True)
        return replace(shape, titles=["time_s", *names], units=["", *units])


def run_of(path: Path) -> Run | None:
    """Return the run that an .inf file describes, or that a file of samples belongs to."""
    stems = [path.stem]
    if path.suffix.lower() != ".inf" and (numbered := _NUMBERED.fullmatch(path.stem)):
        # The runs of a multiple run share one description.
        stems += [numbered[1], re.sub(r"_r\d+$", "", numbered[1])]
    for stem in filter(None, stems):
        inf = sibling(path.with_name(f"{stem}.inf"), "INF")
        if inf and (channels := _channels(inf)):
            return Run(inf, channels)
    return None


def warn_of_the_rest(path: Path, run: Run | None, count: int, log: Log) -> None:
    """Say what a file that holds `count` channels lacks by itself."""
    if run and count < len(run.channels):
        share = f"{count} of the run's {len(run.channels)} channels"
        log.warn(None, f"this file has {share}; convert {run.inf.name} to get them all")
    elif not run and path.suffix.lower() == ".out" and (match := _NUMBERED.fullmatch(path.stem)):
        log.warn(None, f"there is no {match[1]}.inf beside it, where PSCAD names the channels")


def _channels(inf: Path) -> list[tuple[str, str]]:
    lines = split_lines(decode(whole_file(inf).text_bytes()).text)
    described = [dict(_FIELD.findall(line[:2000])) for line in lines if _CHANNEL.match(line)]
    uses = Counter(each.get("Desc") for each in described)
    return [
        (
            f"{each.get('Group', '')}." * (uses[each.get("Desc")] > 1) + each.get("Desc", ""),
            each.get("Units", ""),
        )
        for each in described
    ]
