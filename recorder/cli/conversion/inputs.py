"""Opens the IN of `recorder convert`, in any format, as a list of records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from recorder.cli.formats import is_pqdif
from recorder.comtrade import ComtradeError
from recorder.comtrade.container import parts, zipped
from recorder.comtrade.container.output import file_stem
from recorder.comtrade.csv.recognise import table_files
from recorder.comtrade.reader import failures_of
from recorder.comtrade.transform.conversion import Changes, Loaded, Stage, load, load_parts


@dataclass(frozen=True)
class Item:
    """One record of the input, not read until `load` is called. `name` is a safe file name."""

    name: str
    load: Callable[[], Loaded]
    #: An RMS trace or a trend, which has no waveform to resample or to repeat.
    is_trend: bool = False


@dataclass(frozen=True)
class Input:
    """The records of IN.

    `files` are the input's own, which no output may replace. `extension` is the default format for
    records that are written to a folder.
    """

    items: list[Item]
    files: set[Path]
    extension: str = ".cfg"
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@contextmanager
def from_file(source: Path, changes: Changes, stage: Stage) -> Iterator[Input]:
    with failures_of(source):
        place = zipped.locate(source)
        if place and place[1] is None:
            with zipped.opened(source) as archive:
                yield _from_archive(archive)
        elif is_pqdif(source):
            yield _from_pqdif(source, changes, stage)
        else:
            files = {place[0]} if place else table_files(source) or parts.find(source).paths
            loader = partial(load, source, stage, changes.table)
            yield Input([Item(file_stem(source.stem), loader)], files)


@contextmanager
def from_capture(files: list[Path], extracted: Callable[[Path], list[Path]]) -> Iterator[Input]:
    from recorder.offline.extract import capture_stem

    with TemporaryDirectory(prefix="recorder-") as scratch:
        records = extracted(Path(scratch) / f"{file_stem(capture_stem(files[0]))}.cff")
        yield Input([Item(each.stem, partial(load, each)) for each in records], set(files), ".cff")


def _from_archive(archive: zipped.Archive) -> Input:
    def member(name: str) -> Loaded:
        with failures_of(archive.path / name):
            return load_parts(parts.in_archive(archive, name))

    items: dict[str, Item] = {}
    for record in archive.records:
        name = stem = file_stem(PurePosixPath(record).stem)
        # Folders inside the archive may hold records of the same name.
        copy = len(items)
        while name.casefold() in items:
            copy += 1
            name = f"{stem}-{copy}"
        items[name.casefold()] = Item(name, partial(member, record))
    is_single = all(record.lower().endswith(".cff") for record in archive.records)
    return Input(list(items.values()), {archive.path}, ".cff" if is_single else ".cfg")


def _from_pqdif(source: Path, changes: Changes, stage: Stage) -> Input:
    from recorder.pqdif.reader import PlannedFile
    from recorder.pqdif.to_records import Group, Plan

    opened = PlannedFile(source, changes.frequency_hz, stage("Reading"))

    def item(plan: Plan, group: Group) -> Item:
        is_trend = group.quantity_type != "WAVEFORM"
        return Item(group.name, lambda: Loaded(opened.record(plan, group)), is_trend)

    items = [item(plan, group) for plan in opened.plans for group in plan.groups]
    found = Input(items, {source}, skipped=list(opened.skipped()), warnings=opened.warnings)
    if not items:
        reasons = [*opened.file.warnings, *(f"skipped {line}" for line in found.skipped)]
        more = f". `recorder info` gives all {len(reasons)} reasons" * (len(reasons) > 1)
        reason = reasons[0] if reasons else "it has no observations"
        raise ComtradeError(f"nothing in it can be a record: {reason}{more}")
    return found


def with_date_order(item: Item, day_first: bool) -> Item:
    """Return the item with the dates of its CFG read in this order, whatever its revision says."""
    from recorder.comtrade.head import stamps_in_order

    def reread() -> Loaded:
        loaded = item.load()
        if loaded.parts is None:
            return loaded
        start_ns, trigger_ns = stamps_in_order(loaded.parts, loaded.record.config, day_first)
        config = replace(loaded.record.config, start_ns=start_ns, trigger_ns=trigger_ns)
        return replace(loaded, record=replace(loaded.record, config=config))

    return replace(item, load=reread)
