"""Triggers that come from outside: a person, a program, or another recorder of the group."""

import json
import re

from recorder.outputs.base import Command
from recorder.timing.zones import typed_time, unix_ns

LARGEST_COMMAND = 4096


def parse_command(payload: bytes, from_group: bool) -> Command:
    """Raise ValueError, with the reason, for anything but a well-formed trigger."""
    if len(payload) > LARGEST_COMMAND:
        raise ValueError(f"it is over {LARGEST_COMMAND} bytes")
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError):
        raise ValueError("it is not JSON") from None
    if not isinstance(fields, dict) or fields.get("command") != "trigger":
        raise ValueError('it is not {"command": "trigger"}')
    time, event_id, origin = (fields.get(key) for key in ("time", "id", "origin"))
    if from_group and None in (time, event_id, origin):
        raise ValueError("it lacks time, id or origin")
    if event_id is not None and not (
        isinstance(event_id, str) and re.fullmatch(r"[\w.:-]{1,64}", event_id, re.ASCII)
    ):
        raise ValueError("its id is not 1 to 64 letters, digits and . : _ -")
    if origin is not None and not (
        isinstance(origin, str) and origin.isprintable() and len(origin) <= 160
    ):
        raise ValueError("its origin is not a short name")
    return Command(origin or "MQTT", None if time is None else _unix_ns(time), event_id)


def _unix_ns(time: object) -> int:
    try:
        return unix_ns(typed_time(str(time), None, needs_offset=True))
    except ValueError:
        raise ValueError("its time is not ISO 8601 with an offset") from None
