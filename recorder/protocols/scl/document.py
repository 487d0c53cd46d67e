"""The bytes of an SCL file as its sections, one at a time. Nothing that it refers to is fetched."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import cast
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from recorder.comtrade.text import decode, unicode_form

LARGEST_FILE = 256 * 2**20
DEEPEST_NESTING = 64
#: In one section, such as an IED. The largest real ones have a tenth of this.
MOST_ELEMENTS = 2_000_000

_LONGEST_PROLOG = 2**20
_LONGEST_TEXT = 32 * 2**20
_PIECE = 2**18
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]{1,40})")


class SclError(Exception):
    """The file cannot be used. The message names the cause and the remedy."""


def looks_like_xml(head: bytes) -> bool:
    encoding, skip = unicode_form(head) or ("latin-1", 0)
    return head[skip:].decode(encoding, "replace").lstrip("\ufeff \t\r\n").startswith("<")


def sections(data: bytes) -> Iterator[Element]:
    """Yield each child of the root, with SCL's own tags bare of their namespace."""
    if len(data) > LARGEST_FILE:
        raise SclError(f"over {LARGEST_FILE >> 20} MiB. Export only the IEDs to be recorded")
    text = _text(data).lstrip("\ufeff \t\r\n").rstrip("\x1a\0")
    try:
        yield from _children(text, _namespace(text))
    except DefusedXmlException:
        raise SclError("has a DOCTYPE or entities, which SCL never needs. Remove them") from None
    except ParseError as error:
        raise SclError(f"not well-formed XML ({error}). Export it again") from None


def _text(data: bytes) -> str:
    """An editor that saves as UTF-8 leaves the declaration as it was, so that comes second."""
    declared = _DECLARED.match(data[:200])
    if declared and unicode_form(data) is None:
        for encoding in ("utf-8", declared[1].decode()):
            with suppress(ValueError, LookupError):
                return data.decode(encoding)
    return decode(data).text


class _Root(Exception):
    """Ends the reading at the first element."""

    def start(self, tag: str, _attributes: object) -> None:
        self.tag = tag
        raise self


def _namespace(text: str) -> str:
    """Read up to the root. Only there can a DTD be, so the rest is safe with the fast parser."""
    try:
        DefusedXMLParser(target=_Root(), forbid_dtd=True).feed(text[:_LONGEST_PROLOG])
    except _Root as root:
        if root.tag.rpartition("}")[2] == "SCL":
            return root.tag.removesuffix("SCL")
    raise SclError("not an SCL file. Give the .scd, .cid, .icd or .iid")


def _children(text: str, namespace: str) -> Iterator[Element]:
    open_now: list[Element] = []
    count = 0
    for event, element in _events(text):
        if event == "start":
            open_now.append(element)
            count += 1
            if len(open_now) > DEEPEST_NESTING or count > MOST_ELEMENTS:
                raise SclError(
                    f"nested over {DEEPEST_NESTING} deep, or with over {MOST_ELEMENTS} elements "
                    "in a section. Export it again"
                )
            continue
        open_now.pop()
        element.tag = element.tag.removeprefix(namespace)
        if len(open_now) == 1:
            yield element
            open_now[0].remove(element)
            count = 0


def _events(text: str) -> Iterator[tuple[str, Element]]:
    parser: XMLPullParser[Element] = XMLPullParser(("start", "end"))
    without_events = 0
    for start in range(0, len(text), _PIECE):
        parser.feed(text[start : start + _PIECE])
        events = cast("list[tuple[str, Element]]", list(parser.read_events()))
        without_events = 0 if events else without_events + _PIECE
        if without_events > _LONGEST_TEXT:
            raise SclError(f"has a text or comment of over {_LONGEST_TEXT >> 20} MiB. Remove it")
        yield from events
    parser.close()
    yield from cast("Iterator[tuple[str, Element]]", parser.read_events())
