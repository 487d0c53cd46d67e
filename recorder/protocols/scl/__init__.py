"""The streams that an SCL file describes (IEC 61850-6, editions 1, 2 and 2.1)."""

from recorder.protocols.scl.datasets import STANDARD_SCALES
from recorder.protocols.scl.document import LARGEST_FILE, SclError, looks_like_xml
from recorder.protocols.scl.model import Address, GooseBlock, Substation, SvBlock, SvChannel
from recorder.protocols.scl.substation import parse

__all__ = [
    "LARGEST_FILE",
    "STANDARD_SCALES",
    "Address",
    "GooseBlock",
    "SclError",
    "Substation",
    "SvBlock",
    "SvChannel",
    "looks_like_xml",
    "parse",
]
