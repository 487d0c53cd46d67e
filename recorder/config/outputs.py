"""Ties a section of the configuration to the output that it switches on."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema


@dataclass(frozen=True)
class OutputType:
    """Marks a field of `Settings`. `path` is `module:Class`, below the package `recorder`.

    A field of type `Any` is checked against the `Settings` of that class.
    """

    path: str

    def load(self) -> Any:
        return resolve_name(f"recorder.{self.path}")

    def __get_pydantic_core_schema__(self, kind: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        if kind is not Any:
            return handler(kind)
        return core_schema.with_info_plain_validator_function(
            lambda typed, info: self.load().Settings.model_validate(typed, context=info.context)
        )
