"""The `mms:` section."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from recorder.config.fields import KeyProblem, Long, OneOrMore, Section, Text, WholeNumber
from recorder.config.sections.address import Address, address_reader
from recorder.core import SECOND

PORT = 102


def _network(typed: Any) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(typed).strip())
    except ValueError:
        raise ValueError(
            f'"{str(typed)[:64]}" is not an IP address or a network. Write one such as 192.0.2.7, '
            "or 192.0.2.0/24 with zeros in the host's part"
        ) from None


def _ied_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z]\w{0,31}", name, re.ASCII) or name == "None":
        raise ValueError(
            'must be a letter and up to 31 more letters, digits or _, and not "None". Rename it'
        )
    return name


def _revision(year: int) -> int:
    if year not in (1999, 2013):
        raise ValueError("must be 2013 or 1999")
    return year


def _idle(length_ns: int) -> int:
    if length_ns < SECOND:
        raise ValueError("is too short. The least is 1 s")
    return length_ns


class MmsSettings(Section):
    listen: Annotated[Address, PlainValidator(address_reader(PORT))] = Address(port=PORT)
    ied_name: Annotated[Text, AfterValidator(_ied_name)] = "REC1"
    allow: OneOrMore[Annotated[IPv4Network | IPv6Network, PlainValidator(_network)]] = ()
    revision: Annotated[WholeNumber, AfterValidator(_revision)] = 2013
    commands: bool = False
    max_clients: Annotated[WholeNumber, Field(ge=1, le=64)] = 16
    idle: Annotated[Long, AfterValidator(_idle)] = 120 * SECOND

    @model_validator(mode="after")
    def _check_access(self) -> Self:
        host = self.listen.host
        if not (self.allow or host.is_loopback):
            raise KeyProblem(
                "listen",
                f"other computers can reach {self.listen}, and MMS has no password, so it needs "
                "`allow`. List the gateways there, as in [192.0.2.7, 192.0.2.8].",
            )
        if self.allow and all(network.version != host.version for network in self.allow):
            raise KeyProblem("allow", f"needs an IPv{host.version} address, as `listen` has one.")
        return self
