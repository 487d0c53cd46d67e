"""A YAML file as plain text values, with the line of every key."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from recorder.comtrade.text import decode
from recorder.core.errors import UsageError

log = logging.getLogger(__name__)

LARGEST_FILE = 2**20
DEEPEST_NESTING = 16
MOST_VALUES = 200_000  # after aliases are expanded

Location = tuple[str | int, ...]


@dataclass
class Document:
    path: Path
    content: Any = None
    lines: dict[Location, int] = field(default_factory=dict)

    def problem(self, location: Location, message: str, line: int | None = None) -> str:
        """Return `file:line: key: message`, with the line of the nearest key that is there."""
        folded = tuple(part.lower() if isinstance(part, str) else part for part in location)
        nearest = (p[:n] for n in range(len(location), 0, -1) for p in (location, folded))
        line = line or next((self.lines[key] for key in nearest if key in self.lines), 1)
        key = ".".join(str(part + 1) if isinstance(part, int) else part for part in location)
        return f"{self.path}:{line}: {key}{': ' if key else ''}{message}"


def read_document(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise UsageError(f"{path}: cannot read the configuration: {error.strerror}.") from None
    if len(data) > LARGEST_FILE:
        raise UsageError(f"{path}: over 1 MiB, so not a configuration. Give the YAML file.")
    decoded = decode(data)
    if decoded.guessed:
        log.warning(
            "%s: not UTF-8, so read as %s. Save it as UTF-8 to be sure.", path, decoded.encoding
        )
    # Pasted no-break spaces and a DOS end-of-file byte are invisible to whoever typed the file.
    text = decoded.text.replace("\xa0", " ").rstrip("\x1a")
    document = Document(path)
    try:
        document.content = _build(document, text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "'\\t'" in str(error.problem):
            message = "YAML does not allow a tab here. Use spaces."
        else:
            remedy = "Check the indentation, and quote text that starts with * or holds a colon."
            message = f"not valid YAML: {error.problem}. {remedy}"
        raise UsageError(document.problem((), message, line)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        message = "holds a control character, so it is not a configuration. Give the YAML file."
        raise UsageError(document.problem((), message, line)) from None
    return document


def _build(document: Document, text: str) -> Any:
    """Parse with libyaml, which is much faster, if it is there and finds no fault.

    PyYAML's own parser says better what is wrong. libyaml would take a stray byte order mark for
    indentation.
    """
    if yaml.__with_libyaml__ and "\ufeff" not in text:
        with suppress(yaml.YAMLError, UnicodeError):
            return _Builder(document).build(text, yaml.CSafeLoader)
    return _Builder(document).build(text, yaml.SafeLoader)


class _Builder:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._values = 0

    def build(self, text: str, loader: Any) -> Any:
        depth = 0
        for event in yaml.parse(text, loader):  # the composer would recurse without limit
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > DEEPEST_NESTING and event.start_mark:
                raise self._refusal(
                    (), f"nested over {DEEPEST_NESTING} deep.", event.start_mark.line
                )
        root = yaml.compose(text, loader)
        return None if root is None else self._value(root, (), 0)

    def _refusal(self, location: Location, message: str, line_from_0: int) -> UsageError:
        return UsageError(self._document.problem(location, message, line_from_0 + 1))

    def _value(self, node: yaml.Node, location: Location, depth: int) -> Any:
        self._values += 1
        if self._values > MOST_VALUES or depth > DEEPEST_NESTING:
            message = f"aliases expand to over {MOST_VALUES} values, or hold themselves."
            raise self._refusal(location[:1], message, node.start_mark.line)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, location, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            for n, item in enumerate(node.value):
                self._document.lines[(*location, n)] = item.start_mark.line + 1
            return [
                self._value(item, (*location, n), depth + 1) for n, item in enumerate(node.value)
            ]
        return node.value or None

    def _mapping(self, node: yaml.MappingNode, location: Location, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key, value in node.value:
            line = key.start_mark.line
            if not isinstance(key, yaml.ScalarNode):
                raise self._refusal(location, "a key must be a name.", line)
            here = (*location, key.value)
            if key.value in lines:
                message = f"this key is given twice, first on line {lines[key.value]}. Remove one."
                raise self._refusal(here, message, line)
            lines[key.value] = line + 1
            if key.value == "<<":
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(base, yaml.MappingNode):
                        raise self._refusal(here, "only a section can be merged.", line)
                    merged = self._value(base, location, depth) | merged
                continue
            self._document.lines[here] = line + 1
            folded = tuple(part.lower() if isinstance(part, str) else part for part in here)
            self._document.lines.setdefault(folded, line + 1)
            own[key.value] = self._value(value, here, depth)
        return merged | own
