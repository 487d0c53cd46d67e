"""Where the records of `recorder convert` go: a file, a folder, a ZIP file or a PQDIF file."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from recorder.cli import formats
from recorder.cli.conversion.inputs import Input, Item, with_date_order
from recorder.comtrade import ComtradeError, Record
from recorder.comtrade.container import zipped
from recorder.comtrade.container.output import file_stem, occupied, save
from recorder.comtrade.container.parts import whole_file
from recorder.comtrade.errors import listed
from recorder.comtrade.frame_files import files_of
from recorder.comtrade.reader import failures_of
from recorder.comtrade.transform.conversion import Changes, Stage, changed, no_stages, store
from recorder.comtrade.transform.recode import recode
from recorder.core.errors import RecorderError, UsageError

_BLOCK_BYTES = 1 << 20


def is_folder(target: Path) -> bool:
    return not target.suffix or target.is_dir()


def check_target(inputs: set[Path], target: Path, force: bool) -> None:
    """Refuse a target that is one of the inputs, or that exists and is not forced."""
    with failures_of(target):
        existing = occupied(target)
        for file in existing:
            if any(each.exists() and file.samefile(each) for each in inputs):
                raise UsageError(f"{file}: this belongs to the input. Choose another name for OUT")
    if existing and not force:
        raise RecorderError(f"{existing[0]}: already exists. Choose another name, or add --force")


@dataclass
class Outcome:
    """What came of one input."""

    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


@dataclass
class Conversion:
    """One run of the command. `files` are those written so far.

    If one record fails, the others are still written to a folder, and `failures` has the reason.
    """

    source: Input
    changes: Changes
    force: bool
    stage: Stage
    files: list[Path] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    #: The records that each warning applies to.
    _notes: dict[str, list[str]] = field(default_factory=dict)

    def write(self, target: Path, kind: str, mapping: Path | None) -> None:
        """`kind` is the extension of what a folder gets; if it is empty, the input decides."""
        if is_folder(target) and kind and kind not in formats.SINGLE:
            target.mkdir(parents=True, exist_ok=True)
            target /= f"{file_stem(min(self.source.files).stem)}{kind}"
        kind = kind if is_folder(target) else target.suffix.lower()
        if self.changes.start_ns is not None and len(self.source.items) > 1:
            raise UsageError("--start: IN gives several records. Convert them, then move one")
        if is_folder(target):
            self._to_folder(target, kind)
        elif kind in formats.PQDIF:
            self._to_pqdif(target, mapping)
        elif kind in formats.ZIPS:
            self._to_zip(target)
        elif len(self.source.items) > 1:
            self._to_folder(target.with_suffix(""), kind)
        else:
            self._check(target)
            self._store([target])

    def draft(self, path: Path) -> None:
        from recorder.pqdif.mapping import draft

        check_target(self.source.files, path, self.force)
        record = changed(self.source.items[0].load(), self.changes)
        with failures_of(path):
            self.files = save(path, {path: [draft(record.config).encode()]})

    def warnings(self) -> Iterator[str]:
        """Yield each warning once, however many records it applies to."""
        yield from self.source.warnings
        for note, names in self._notes.items():
            is_general = len(names) == len(self.source.items)
            yield note if is_general else f"{listed(names, width=200)}: {note}"

    def _check(self, target: Path) -> None:
        for file in files_of(target) if self.changes.absolute else [target]:
            check_target(self.source.files, file, self.force)

    def _note(self, item: Item, notes: list[str] | tuple[str, ...]) -> None:
        for note in dict.fromkeys(notes):
            self._notes.setdefault(note, []).append(item.name)

    def _changes_for(self, item: Item) -> Changes:
        if not item.is_trend or not (self.changes.rate_hz or self.changes.prefault_s):
            return self.changes
        self._note(item, ["not a waveform, so --rate and --prefault are not applied"])
        return replace(self.changes, rate_hz=None, prefault_s=None)

    def _with_bars(self, items: list[Item]) -> Iterator[tuple[Item, Stage]]:
        """Yield each record with its progress bars. Several records share one bar."""
        if len(items) == 1:
            yield items[0], self.stage
            return
        progress = self.stage("Converting")
        for done, item in enumerate(items, 1):
            yield item, no_stages
            progress(done / len(items))

    def _store(self, targets: list[Path]) -> None:
        for (item, stage), target in zip(self._with_bars(self.source.items), targets, strict=True):
            try:
                files, notes = store(item.load(), target, self._changes_for(item), stage)
            except ComtradeError as error:
                if len(targets) == 1:
                    raise
                self.failures.append(str(error) if error.file else f"{item.name}: {error}")
                continue
            self.files += files
            self._note(item, notes)

    def _to_folder(self, folder: Path, kind: str) -> None:
        kind = kind or (".cfg" if self.changes.revision == 1999 else self.source.extension)
        targets = [folder / f"{item.name}{kind}" for item in self.source.items]
        if folder.exists() and not folder.is_dir():
            raise RecorderError(f"{folder}: a file is in the way of this folder. Name another")
        for target in targets:
            self._check(target)
        folder.mkdir(parents=True, exist_ok=True)
        self._store(targets)

    def _to_zip(self, target: Path) -> None:
        check_target(self.source.files, target, self.force)
        with TemporaryDirectory(prefix="recorder-") as scratch:
            packed = Path(scratch) / "packed"
            self._to_folder(Path(scratch), ".cfg")
            if self.failures:
                raise RecorderError(self.failures[0])
            zipped.write_zip(self.files, packed)
            with failures_of(target):
                self.files = save(target, {target: whole_file(packed).blocks(_BLOCK_BYTES)})

    def _to_pqdif(self, target: Path, mapping: Path | None) -> None:
        from recorder.pqdif.mapping import read_mapping
        from recorder.pqdif.writer import write_named

        check_target({*self.source.files, *filter(None, [mapping])}, target, self.force)
        rules, items = read_mapping(mapping) if mapping else None, self.source.items
        if rules and rules.day_first is not None:
            items = [with_date_order(item, rules.day_first) for item in items]
        if rules and self.changes.frequency_hz:
            rules = replace(rules, frequency_hz=None)
        notes: list[str] = []

        def records() -> Iterator[tuple[str, Record]]:
            for item, stage in self._with_bars(items):
                loaded = item.load()
                record = changed(loaded, self._changes_for(item), stage)
                if loaded.from_csv:
                    record = recode(record, record.config.data_type, 2013)
                yield item.name, record
                self._note(item, [*record.warnings, *notes])
                notes.clear()

        write_named(records(), target, rules, notes)
        self.files = [target]
