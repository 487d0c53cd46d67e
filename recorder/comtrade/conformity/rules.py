"""Every rule, with its severity and where it comes from.

A clause is that of C37.111-2013, or of the conformity test plan where it starts with "plan".
An error breaks the standard or the plan. A warning is legal but doubtful, or a suspicion.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Severity = Literal["error", "warning"]

RULES: dict[str, tuple[Severity, str]] = {
    "file-unreadable": ("error", "5.1"),
    "file-extension": ("error", "5.1"),
    "file-missing": ("error", "5.1"),
    "text-encoding": ("error", "4.1.3"),
    "text-not-ascii": ("warning", "4.1.3"),
    "text-byte-order-mark": ("warning", "4.1.3"),
    "text-control-character": ("error", "4.1.3"),
    "text-end-marker": ("warning", "4.1.3"),
    "line-end": ("error", "4.4.2"),
    "cfg-line-missing": ("error", "7.6"),
    "cfg-line-extra": ("error", "7.6"),
    "cfg-field-count": ("error", "7.4.1"),
    "cfg-padding": ("warning", "7.4.1"),
    "cfg-station": ("error", "7.4.2"),
    "cfg-device": ("error", "7.4.2"),
    "cfg-unnamed": ("warning", "plan 5.1"),
    "cfg-revision": ("error", "7.4.2"),
    "cfg-revision-iec": ("warning", "7.4.2"),
    "cfg-revision-missing": ("error", "plan 4.3"),
    "cfg-channel-total": ("error", "7.4.3"),
    "cfg-channel-count": ("error", "7.4.3"),
    "cfg-channel-index": ("error", "7.4.4"),
    "cfg-channel-name": ("error", "7.4.4"),
    "cfg-channel-name-repeated": ("warning", "plan 4.3"),
    "cfg-phase": ("error", "7.4.4"),
    "cfg-phase-label": ("warning", "plan 4.3"),
    "cfg-circuit": ("error", "7.4.4"),
    "cfg-unit": ("error", "7.4.4"),
    "cfg-unit-unknown": ("warning", "7.4.4"),
    "cfg-multiplier": ("error", "7.4.4"),
    "cfg-multiplier-zero": ("warning", "plan 4.2"),
    "cfg-offset": ("error", "7.4.4"),
    "cfg-skew": ("error", "7.4.4"),
    "cfg-range": ("error", "7.4.4"),
    "cfg-ratio": ("error", "7.4.4"),
    "cfg-primary-secondary": ("error", "7.4.4"),
    "cfg-normal-state": ("error", "7.4.5"),
    "cfg-frequency": ("error", "7.4.6"),
    "cfg-frequency-unset": ("warning", "plan 5.1"),
    "cfg-nrates": ("error", "7.4.7"),
    "cfg-rate": ("error", "7.4.7"),
    "cfg-endsamp": ("error", "7.4.7"),
    "cfg-date": ("error", "7.4.8"),
    "cfg-date-order": ("error", "plan 4.2"),
    "cfg-time": ("error", "7.4.8"),
    "cfg-time-unset": ("warning", "7.4.8"),
    "cfg-trigger-before-start": ("error", "plan 4.2"),
    "cfg-file-type": ("error", "7.4.9"),
    "cfg-file-type-revision": ("error", "plan 4.2"),
    "cfg-timemult": ("error", "7.4.10"),
    "cfg-time-code": ("error", "7.4.11"),
    "cfg-time-quality": ("error", "7.4.12"),
    "cfg-leap-second": ("error", "7.4.12"),
    "dat-sample-count": ("error", "7.4.7"),
    "dat-field-count": ("error", "8.4"),
    "dat-blank-line": ("error", "8.4"),
    "dat-sample-number": ("error", "8.4"),
    "dat-timestamp": ("error", "8.4"),
    "dat-timestamp-order": ("error", "8.4"),
    "dat-timestamp-start": ("warning", "7.4.10"),
    "dat-timestamp-rate": ("warning", "7.4.7"),
    "dat-value": ("error", "8.4"),
    "dat-real-value": ("error", "plan 4.2"),
    "dat-value-limit": ("error", "plan 4.3"),
    "dat-missing-value": ("error", "8.4"),
    "dat-range": ("error", "plan 5.4"),
    "dat-status": ("error", "8.4"),
    "dat-end-of-file": ("error", "8.4"),
    "dat-row-size": ("error", "8.6"),
    "dat-separator": ("error", "8.6"),
    "dat-status-padding": ("error", "8.6"),
    "dat-status-order": ("warning", "plan 4.3"),
    "signal-frequency": ("warning", "plan 4.2"),
    "signal-primary-secondary": ("warning", "plan 4.2"),
    "signal-rms-scale": ("warning", "plan 4.2"),
    "inf-size": ("error", "9.5"),
    "inf-leading-space": ("error", "9.5"),
    "inf-end-of-file": ("error", "9.5"),
    "inf-outside-section": ("error", "9.4.1"),
    "inf-section-repeated": ("error", "9.4.1"),
    "inf-heading": ("error", "9.6.1"),
    "inf-heading-spacing": ("error", "9.6.1"),
    "inf-entry": ("error", "9.7.1"),
    "inf-commented-heading": ("error", "9.7.2"),
    "inf-value-space": ("error", "9.7.3"),
    "inf-public-unknown": ("warning", "9.9"),
    "inf-public-entries": ("error", "9.9"),
    "inf-public-value": ("error", "9.9"),
    "inf-public-vocabulary": ("warning", "9.10.3"),
    "inf-event-count": ("error", "9.11.2"),
    "inf-channel-sections": ("error", "9.13.2"),
    "inf-differs-from-cfg": ("warning", "9.12.1"),
    "cff-separator": ("error", "10"),
    "cff-sections": ("error", "10"),
    "cff-empty-section": ("error", "10"),
    "cff-data-type": ("error", "10"),
    "cff-byte-count": ("error", "10"),
    "cff-end-of-file": ("error", "10"),
    "cff-revision": ("warning", "10"),
}

#: Past this many findings of one rule in one section, the rest are only counted.
_MOST_PER_RULE = {"DAT": 20}
_MOST_PER_RULE_ELSEWHERE = 500


@dataclass(frozen=True)
class Finding:
    """One departure from the standard.

    `section` is CFG, INF, HDR, DAT or CFF. `line` counts from 1 in `file`, and is None for binary
    data and for what concerns a whole file.
    """

    severity: Severity
    rule: str
    clause: str
    section: str
    line: int | None
    message: str
    file: Path


class Report:
    """The findings of one section."""

    def __init__(self, section: str, file: Path) -> None:
        self._section, self.file = section, file
        self._most = _MOST_PER_RULE.get(section, _MOST_PER_RULE_ELSEWHERE)
        self._found: list[Finding] = []
        self._counts: Counter[str] = Counter()

    def add(self, rule: str, line: int | None, message: str, clause: str = "") -> None:
        self._counts[rule] += 1
        if self._counts[rule] <= self._most:
            self._found.append(self._finding(rule, line, message, clause))

    def has(self, *rules: str) -> bool:
        return any(self._counts[rule] for rule in rules)

    def findings(self) -> list[Finding]:
        unlisted = [
            self._finding(rule, None, f"{count - self._most} more of this kind are not listed")
            for rule, count in self._counts.items()
            if count > self._most
        ]
        return sorted(self._found, key=lambda finding: finding.line or 0) + unlisted

    def _finding(self, rule: str, line: int | None, message: str, clause: str = "") -> Finding:
        severity, usual = RULES[rule]
        return Finding(severity, rule, clause or usual, self._section, line, message, self.file)
