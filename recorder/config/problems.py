"""Puts what pydantic finds wrong into plain words, with its line and key."""

from pydantic_core import ErrorDetails

from recorder.config.document import Document, Location
from recorder.config.fields import KeyProblem

_SECTION = "must be a section, with its keys indented below it"
_WORDING = {
    "missing": "is required. Add it",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "dict_type": _SECTION,
    "model_type": _SECTION,
    "float_parsing": "must be a plain number with a decimal point, such as 0.001",
    "float_type": "must be a plain number with a decimal point, such as 0.001",
    "string_type": "must be one value. Put it in quotes if it holds [ ] { } or a colon",
}


def explain(document: Document, details: ErrorDetails) -> str:
    location: Location = details["loc"]
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblem):
        location = (*location, cause.key)
    message = str(cause or _WORDING.get(details["type"]) or details["msg"])
    message = message.replace("Input should be", "must be").replace("String should", "must")
    return document.problem(location, message if message[-1] in ".?" else f"{message}.")
