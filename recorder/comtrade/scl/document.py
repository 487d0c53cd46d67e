"""What every SCL file that is written needs: data type templates, safe text and an encoding."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from recorder.comtrade.cfg.write import one_line

NAMESPACE = "http://www.iec.ch/61850/2003/SCL"
BEHAVIOUR = {"on": 1, "blocked": 2, "test": 3, "test/blocked": 4, "off": 5}
HEALTH = {"Ok": 1, "Warning": 2, "Alarm": 3}


@dataclass(frozen=True)
class DataTypes:
    """The types of data objects, structures and enumerations, by name (IEC 61850-6, 9.5).

    Members are listed with spaces between, as NAME:TYPE. Those of a data object are
    NAME:TYPE:FUNCTIONAL CONSTRAINT, and perhaps :TRIGGER OPTION.
    """

    prefix: str
    objects: Mapping[str, str]
    structs: Mapping[str, str]
    enums: Mapping[str, Mapping[str, int]]

    def id(self, name: str) -> str:
        return f"{self.prefix}_{name}"

    def templates(self, nodes: Mapping[str, str], left_out: Container[str] = ()) -> Element:
        """Return `DataTypeTemplates` for logical nodes with these members, less some types."""
        root = Element("DataTypeTemplates")
        for ln_class, objects in nodes.items():
            node = SubElement(root, "LNodeType", id=self.id(ln_class), lnClass=ln_class)
            for name, kind in (member.split(":") for member in objects.split()):
                if kind not in left_out:
                    SubElement(node, "DO", name=name, type=self.id(kind))
        for kind in (each for each in self.objects if each not in left_out):
            element = SubElement(root, "DOType", id=self.id(kind), cdc=kind[:3])
            self._add_members(element, "DA", self.objects[kind])
        for kind in (each for each in self.structs if each not in left_out):
            element = SubElement(root, "DAType", id=self.id(kind))
            self._add_members(element, "BDA", self.structs[kind])
        for kind in (each for each in self.enums if each not in left_out):
            element = SubElement(root, "EnumType", id=self.id(kind))
            for literal, number in self.enums[kind].items():
                SubElement(element, "EnumVal", ord=str(number)).text = literal
        return root

    def _add_members(self, parent: Element, tag: str, members: str) -> None:
        for name, kind, *rest in (member.split(":") for member in members.split()):
            given = {"name": name, "bType": kind}
            if kind in self.enums or kind in self.structs:
                basic = "Enum" if kind in self.enums else "Struct"
                given |= {"bType": basic, "type": self.id(kind)}
            if rest:
                given |= {"fc": rest[0]} | dict.fromkeys(rest[1:], "true")
            SubElement(parent, tag, given)


def xml_text(text: str) -> str:
    """Return text without the characters that XML cannot hold."""
    return one_line(re.sub("[\ufffe\uffff]", " ", text))


def encoded(root: Element) -> bytes:
    indent(root)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n%s\n' % tostring(root, "unicode").encode()
