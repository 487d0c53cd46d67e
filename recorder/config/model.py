"""The settings, section by section. Each source type brings a section of its own."""

import re
from graphlib import TopologicalSorter
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from recorder.config.fields import (
    Held,
    Hertz,
    KeyProblem,
    Long,
    Named,
    Section,
    WholeNumber,
)
from recorder.config.outputs import OutputType
from recorder.config.place import Place
from recorder.config.sections.archive import ArchiveSettings
from recorder.config.sections.clock import ClockSettings
from recorder.config.sections.derived import DerivedSettings
from recorder.config.sections.lines import LineSettings
from recorder.config.sections.mms import MmsSettings
from recorder.config.sections.mqtt import MqttSettings
from recorder.config.sections.overload import OverloadSettings
from recorder.config.sections.triggers import TriggerSettings
from recorder.config.sections.upload import UploadSettings
from recorder.config.sections.web import WebSettings
from recorder.config.sources import ComputedSettings, SourceSettings
from recorder.core import SECOND
from recorder.engine.events.settings import Windows
from recorder.engine.triggers.trigger import Trigger


class RecordSettings(Section):
    pre: Held = Windows.pre_ns
    post: Long = Windows.post_ns
    max: Long = Windows.max_ns
    retrigger: bool = True
    holdoff: Long = 0
    rate_limit: Annotated[WholeNumber, Field(gt=0)] = Windows.rate_limit

    @model_validator(mode="after")
    def _check_max(self) -> Self:
        if self.pre + self.post > self.max:
            needed_s = (self.pre + self.post) / SECOND
            raise KeyProblem("max", f"must hold pre and post. Set it to {needed_s:g} s or more.")
        return self

    def windows(self) -> Windows:
        return Windows(self.pre, self.post, self.max, self.retrigger, self.holdoff, self.rate_limit)


def _source(typed: Any, info: ValidationInfo) -> SourceSettings:
    """Check an entry of `sources:` against the section that its type brings."""
    if not isinstance(typed, dict):
        raise ValueError("must be a section, with `type` and that type's keys indented below it")
    assert info.context is not None
    types = info.context["source_types"]
    name = next((str(value).lower() for key, value in typed.items() if key.lower() == "type"), None)
    if name not in types:
        problem = "is required" if name is None else f'there is no source type "{name}"'
        raise KeyProblem("type", f"{problem}. Use one of: {', '.join(types)}.")
    settings: SourceSettings = types[name]().model_validate(typed, context=info.context)
    return settings


class Settings(Place):
    """The whole file."""

    frequency: Annotated[Hertz, Field(ge=10, le=1000)]
    sources: dict[str, Annotated[SourceSettings, PlainValidator(_source)]]
    triggers: Named[TriggerSettings] = Field({})
    derived: Named[DerivedSettings] = Field({})
    record: RecordSettings = RecordSettings()
    lines: dict[str, LineSettings] = Field({})
    archive: ArchiveSettings | None = None
    clock: ClockSettings = ClockSettings()
    overload: OverloadSettings = OverloadSettings()

    # The table of outputs. Each class is imported only if its section is present.
    web: Annotated[WebSettings | None, OutputType("web.output:WebOutput")] = None
    mqtt: Annotated[MqttSettings | None, OutputType("outputs.mqtt.output:MqttOutput")] = None
    upload: Annotated[UploadSettings | None, OutputType("outputs.upload.uploader:Uploader")] = None
    mms: Annotated[MmsSettings | None, OutputType("outputs.mms.output:MmsOutput")] = None

    @field_validator("sources", mode="before")
    @classmethod
    def _check_source_names(cls, typed: Any) -> Any:
        if not typed:
            raise ValueError("at least one source is required. Add one, indented below this key")
        for name in typed if isinstance(typed, dict) else ():
            if not name or len(name) > 64 or re.search(r"[.*?\[\]]", name):
                message = (
                    "a source's name has 1 to 64 characters, and none of . * ? [ ]. Rename it."
                )
                raise KeyProblem(name, message)
        return typed

    @field_validator("archive", "web", "mms", mode="before")
    @classmethod
    def _bare_key_means_defaults(cls, typed: Any) -> Any:
        return {} if typed is None else typed

    @field_validator("archive")
    @classmethod
    def _archives_real_sources(
        cls, archive: ArchiveSettings, info: ValidationInfo
    ) -> ArchiveSettings:
        if "sources" in info.data:
            archive.check_names(info.data["sources"], bool(info.data.get("derived")))
        return archive

    def outputs(self) -> dict[str, Any]:
        """Return the `Output` class of each section that is present."""
        return {
            name: mark.load()
            for name, field in type(self).model_fields.items()
            for mark in field.metadata
            if isinstance(mark, OutputType) and getattr(self, name)
        }

    def computed_from(self) -> dict[str, str]:
        """Return the input of each source that is computed from another."""
        return {
            n: each.of for n, each in self.sources.items() if isinstance(each, ComputedSettings)
        }

    def inputs_first(self) -> list[str]:
        """Return the sources, each after its input. Raises CycleError if that cannot be."""
        inputs = self.computed_from()
        needs = {name: [inputs[name]] if name in inputs else [] for name in self.sources}
        return list(TopologicalSorter(needs).static_order())

    def engine_triggers(self) -> list[Trigger]:
        return [settings.trigger(name) for name, settings in self.triggers.items()]

    def engine_derived(self) -> list[Trigger]:
        return [settings.channel(name) for name, settings in self.derived.items()]
