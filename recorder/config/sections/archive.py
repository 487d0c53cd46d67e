"""The `archive:` section."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from recorder.config.fields import KeyProblem, Long, OneOrMore, Section, Text
from recorder.core import MILLISECOND, SECOND
from recorder.core.block import DERIVED

_EVERY_SOURCE = "*"


def _by_source(typed: Any) -> Any:
    return typed if isinstance(typed, dict) else {_EVERY_SOURCE: typed}


class ArchiveSettings(Section):
    sources: OneOrMore[Text] | None = None
    every: Long = 600 * SECOND
    trend: Annotated[dict[str, Long], BeforeValidator(_by_source)] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        if self.every < SECOND or 86400 * SECOND % self.every:
            raise KeyProblem("every", "must be 1 s or more and divide a day, as 10 min or 1 h do.")
        for interval_ns in self.trend.values():
            if interval_ns < 100 * MILLISECOND or self.every % interval_ns:
                raise KeyProblem("trend", "must be 100 ms or more and divide `every`, as 1 s does.")
        return self

    def trends_ns(self, sources: Iterable[str]) -> dict[str, int | None]:
        """Return the sources to archive, each with the interval of its trend or None for raw."""
        return {
            name: self.trend.get(name, self.trend.get(_EVERY_SOURCE))
            for name in self.sources or sources
        }

    def check_names(self, sources: Iterable[str], has_derived: bool) -> None:
        known = list(sources)
        derived = [name + DERIVED for name in known if has_derived]
        for key, names, among in (
            ("sources", self.sources or (), known + derived),
            ("trend", self.trend, [*(self.sources or known), _EVERY_SOURCE]),
        ):
            for name in names:
                if name not in among:
                    listed = ", ".join(each for each in among[:16] if each != _EVERY_SOURCE)
                    raise KeyProblem(
                        key, f'"{name}" is not among the sources. Use one of: {listed}.'
                    )
