"""The streams of an SCL file."""

from collections import Counter
from fnmatch import fnmatchcase
from pathlib import Path

from recorder.config.scl import matching
from recorder.core.errors import UsageError
from recorder.offline.discover.findings import Findings, FoundStream, Level
from recorder.protocols.scl.model import GooseBlock, Substation, SvBlock
from recorder.sources.goose.settings import GooseSettings
from recorder.sources.sv.settings import SvSettings

_MOST_LISTED = 20


def from_scl(path: Path, substation: Substation, ieds: list[str]) -> Findings:
    """Return the streams of the IEDs whose names match, or of all if none are given."""
    blocks: list[SvBlock | GooseBlock] = [*substation.sampled_values, *substation.goose]
    names = list(dict.fromkeys(block.ied for block in blocks))
    for pattern in ieds:
        if not any(fnmatchcase(name, pattern) for name in names):
            listed = ", ".join(names[:_MOST_LISTED]) or "none"
            raise UsageError(f'--ied: no IED that publishes is "{pattern}". There are: {listed}.')
    findings = Findings(str(path), [], None, substation.name, substation.frequency_hz)
    uses = Counter((type(block), block.identity) for block in blocks)
    taken = set()
    for block in blocks:
        if ieds and not any(fnmatchcase(block.ied, pattern) for pattern in ieds):
            continue
        key, problem = (type(block), block.identity, block.address.appid), block.problem
        if not block.identity.strip():
            problem = "it has no smvID"
        elif key in taken:
            problem = "an earlier stream has the same name and APPID"
        if problem:
            findings.warnings.append(f"{block.ied} {block.name} is left out: {problem}.")
            continue
        taken.add(key)
        found = _found(block, path, substation)
        if uses[key[:2]] > 1 and block.address.appid is not None:
            found.keys["appid"] = block.address.appid
        if uses[key[:2]] > 1 and len(_same(substation, block)) > 1:
            found.scl = None
        findings.streams.append(found)
    return findings


def _same(substation: Substation, block: SvBlock | GooseBlock) -> list[SvBlock] | list[GooseBlock]:
    if isinstance(block, SvBlock):
        return matching(substation.sampled_values, block.identity, block.address.appid)
    return matching(substation.goose, block.identity, block.address.appid)


def _found(block: SvBlock | GooseBlock, path: Path, substation: Substation) -> FoundStream:
    if isinstance(block, SvBlock):
        found = _sampled_values(block, substation)
    else:
        found = FoundStream("goose", block.identity, f"{block.ied}_{block.name}", {})
        found.keys["gocb_ref"], found.points = block.identity, list(block.points)
        stream = GooseSettings.model_construct(gocb_ref="").dataset("", 0, block.points).stream
        found.levels = [Level(channel) for channel in stream.analog]
        found.status = {c.name: None for c in stream.status if c.name not in stream.flags}
        if block.ied == "TEMPLATE" and block.identity.startswith(block.ied):
            found.guesses["gocb_ref"] = "the device's name in place of TEMPLATE"
    address = block.address
    found.appid, found.mac, found.vlan = address.appid, address.mac, address.vlan
    found.conf_rev, found.listed, found.scl = block.conf_rev, True, path
    return found


def _sampled_values(block: SvBlock, substation: Substation) -> FoundStream:
    name = block.identity if block.identity[0].isalpha() else f"{block.ied}_{block.name}"
    found = FoundStream("sv", block.identity, name, {"sv_id": block.identity})
    per_second = block.per_second or (block.per_cycle or 0) * (substation.frequency_hz or 0)
    if 50 <= per_second <= 1_000_000:
        found.rate_hz = found.keys["rate"] = round(per_second)
    elif block.per_cycle:
        found.remarks.append(f"{block.per_cycle} samples a cycle")
    if block.format != ("int32",):
        found.keys["format"] = list(block.format) if block.format[1:] else block.format[0]
    if not block.quality:
        found.keys["quality"] = False
    stream = SvSettings.model_construct(sv_id="").described_by(block).describe("", 0)
    to_earth_v = substation.voltage_v and substation.voltage_v / 3**0.5
    for channel, given in zip(stream.analog, block.channels, strict=True):
        rated = given.rated or (to_earth_v if given.unit == "V" else None)
        found.levels.append(Level(channel, rated=rated, description=given.description))
    return found
