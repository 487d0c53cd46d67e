"""How trouble with a file is reported: as an error, or as a warning about what was assumed."""

from pathlib import Path


class ComtradeError(Exception):
    """A record cannot be read or written. `file` and `line` are None where none applies."""

    def __init__(self, cause: str, file: Path | None = None, line: int | None = None) -> None:
        super().__init__(cause, file, line)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        return _located(self.cause, self.file, self.line)


class Log:
    """The assumptions made while one file is read.

    The validator must get past every fault, so with `keep_going` a failure returns, and the
    caller carries on with a stand-in value.
    """

    def __init__(self, file: Path, keep_going: bool = False) -> None:
        self.file = file
        self.keep_going = keep_going
        self._lines: dict[str, tuple[int | None, int]] = {}

    def warn(self, line: int | None, message: str) -> None:
        first, count = self._lines.get(message, (line, 0))
        self._lines[message] = (first, count + 1)

    def fail(self, line: int | None, cause: str) -> None:
        if not self.keep_going:
            raise ComtradeError(cause, self.file, line)

    def warnings(self) -> list[str]:
        """Return each message once, with the line where it first applied."""
        return [
            _located(message + (f" ({count} times)" if count > 1 else ""), self.file.name, line)
            for message, (line, count) in self._lines.items()
        ]


def quoted(text: str, width: int = 40) -> str:
    """Return a piece of a file for a message: short, and harmless on a terminal."""
    shown = "".join(c if c.isprintable() else f"\\x{ord(c):02x}" for c in text[:width])
    return f'"{shown}..."' if len(text) > width else f'"{shown}"'


def listed(names: list[str], width: int = 40) -> str:
    """Return the first few of some names, for a message."""
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(quoted(name, width) for name in names[:3]) + more


def counted(count: int, noun: str) -> str:
    """Return "1 record" or "2 records"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def _located(message: str, file: Path | str | None, line: int | None) -> str:
    if file is None:
        return message
    return f"{file}: {message}" if line is None else f"{file}:{line}: {message}"
