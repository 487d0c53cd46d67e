"""The daemon's messages in a few words, for a person at a terminal."""

import json
import logging
from typing import Any

from recorder.cli.printing import printable
from recorder.comtrade.errors import counted

Message = dict[str, Any]


def fault_in_words(summary: Message) -> str:
    if summary["verdict"] != "fault":
        return str(summary["verdict"]).replace("_", " ")
    fault = f"{summary['fault']} fault" if summary["fault"] else "fault of unknown type"
    if summary["duration"] is None:
        return f"{fault}, not seen to clear"
    return f"{fault}, cleared after {1000 * summary['duration']:.0f} ms"


def causes_in_words(message: Message) -> str:
    if not message["causes"]:
        return "no cause"
    first, *others = message["causes"]
    words = " on ".join(filter(None, (first["trigger"], first["channel"])))
    words += f" at {first['value']:.6g} {first['unit']}" if first["unit"] else ""
    return f"{words}, and {len(others)} more" if others else words


def _in_words(topic: str, message: Message) -> str:
    if topic == "trigger":
        return f"at {message['time']}: {causes_in_words(message)}"
    facts = [fault_in_words(message["summary"])] if message["summary"] else []
    if topic == "record":
        facts.append(f"{message['duration']:.4g} s long")
        if message["missing_samples"]:
            facts.append(f"{counted(message['missing_samples'], 'sample')} missing")
        if message["cut_short"]:
            facts.append(f"cut short: {message['cut_short']}")
    return f"{message['file']}: {'; '.join(facts)}"


def shorten(entry: logging.LogRecord) -> bool:
    """Put words in place of a message's JSON. This is a filter for the notifier's log."""
    match entry.args:
        case ("trigger" | "record" | "summary" as topic, str(text)):
            words = _in_words(str(topic), json.loads(text))
            entry.args = (topic, printable(words))
    return True
