"""Builds the classic BPF program with which the kernel passes only the wanted frames.

The program steps over tags and tunnels as `ethernet.unwrap` does, drops other EtherTypes, and then
follows the BER encoding to each svID or gocbRef. A frame laid out in a way that it does not expect
is passed, for the decoder to judge. The kernel itself drops a frame that ends before a byte that is
read.

A program has an accumulator A, an index X and some words of memory, and jumps only forwards, so
loops are written out. The instructions are those of linux/filter.h.
"""

import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import groupby

from recorder.protocols.goose.message import GOOSE_ETHERTYPE
from recorder.protocols.net import tunnels
from recorder.protocols.net.ethernet import IPV4, IPV6, MOST_TAGS, TAG_BYTES
from recorder.protocols.sv import frame

#: While a stream is looked for, one in so many frames of the other sampled values is passed.
SAMPLED_ONE_IN = 64
INSTRUCTION = struct.Struct("=HBBI")
MOST_INSTRUCTIONS = 4096

_LOAD_AT_X = {4: 0x40, 2: 0x48, 1: 0x50}  # A = so many bytes at X + k
_LOAD_ABSOLUTE, _LOAD_MEMORY, _SET_X, _LOAD_X_MEMORY, _STORE = 0x20, 0x60, 0x01, 0x61, 0x02
_ADD, _ADD_X, _X_TO_A, _A_TO_X, _RETURN = 0x04, 0x0C, 0x87, 0x07, 0x06
_AND, _SHIFT_LEFT = 0x54, 0x64
_JUMP, _IF_EQUAL, _IF_AT_LEAST, _IF_AT_LEAST_X, _IF_ANY_BIT = 0x05, 0x15, 0x35, 0x3D, 0x45
_RANDOM = 2**32 - 0x1000 + 56  # SKF_AD_OFF + SKF_AD_RANDOM
_WHOLE_FRAME = 2**32 - 1
#: The words of memory: the length of the last element entered, and two places in the frame.
_LENGTH, _PDU_END, _ASDU_END = range(3)
#: In a tunnel, before those are needed, two of them hold a protocol number and GRE's flags.
_PROTOCOL, _GRE_FLAGS = _LENGTH, _PDU_END
_GOOSE_PDU, _GOCB_REF = 0x61, 0x80
_PADDING = b"\0 "  # which the decoders strip from the end of a name
_LONGEST_NAME = 255


@dataclass(frozen=True)
class Selection:
    """The svIDs and gocbRefs to pass. None passes every stream of that kind."""

    sv_ids: frozenset[str] | None = None
    gocb_refs: frozenset[str] | None = None
    #: Whether a few frames of the other sampled values pass too, to show what is on the wire.
    sampling: bool = False
    #: Whether all IP passes too. No filter can tell which TCP segments are a PMU's.
    pmus: bool = False


def programs(selection: Selection) -> Iterator[bytes]:
    """Yield ever shorter programs that pass ever more, since the kernel limits their size."""
    two, one = _program(selection, 2), _program(selection, 1)
    # Building one that cannot fit would take long, and in an overload there is no time.
    if len(one) + 7 * (len(two) - len(one)) <= MOST_INSTRUCTIONS * INSTRUCTION.size:
        yield _program(selection, 8)
    yield from (two, one)
    yield _program(Selection(pmus=selection.pmus), 0)


class _Label:
    """A place to jump to."""

    at = 0


class _Assembler:
    def __init__(self) -> None:
        self._lines: list[tuple[int, _Label | None, _Label | None, int | _Label]] = []

    def add(
        self, code: int, k: int | _Label = 0, yes: _Label | None = None, no: _Label | None = None
    ) -> None:
        """Add an instruction. `yes` and `no` reach 255 instructions; None is the next one."""
        self._lines.append((code, yes, no, k))

    def place(self, label: _Label) -> None:
        label.at = len(self._lines)

    def advance(self, size: int) -> None:
        self.add(_X_TO_A)
        self.add(_ADD, size)
        self.add(_A_TO_X)

    def advance_by_a(self) -> None:
        self.add(_ADD_X)
        self.add(_A_TO_X)

    def jump_if(self, k: int, label: _Label) -> None:
        """Jump, however far, if A is `k`."""
        self.add(_IF_EQUAL, k, no=(other := _Label()))
        self.add(_JUMP, label)
        self.place(other)

    def pass_unless(self, condition: int, k: int) -> None:
        self.add(condition, k, yes=(expected := _Label()))
        self.add(_RETURN, _WHOLE_FRAME)
        self.place(expected)

    def assemble(self) -> bytes:
        def number(operand: _Label | int | None, at: int) -> int:
            return operand.at - at - 1 if isinstance(operand, _Label) else operand or 0

        return b"".join(
            INSTRUCTION.pack(code, *(number(each, at) for each in operands))
            for at, (code, *operands) in enumerate(self._lines)
        )


def _program(selection: Selection, asdus: int) -> bytes:
    """Return a program that reads the svIDs of so many ASDUs, and passes frames with more."""
    code, is_goose, is_sv = _Assembler(), _Label(), _Label()
    for word in (_LENGTH, _PDU_END, _ASDU_END):
        code.add(_STORE, word)  # the kernel refuses a program that might read one unset
    code.add(_SET_X, 12)
    code.add(_LOAD_AT_X[2])
    for tunnels_left in range(0 if selection.pmus else tunnels.MOST_TUNNELS, -1, -1):
        _step_over_tags(code)
        code.jump_if(frame.SV_ETHERTYPE, is_sv)
        code.jump_if(GOOSE_ETHERTYPE, is_goose)
        if tunnels_left:
            _enter_tunnel(code)
    if selection.pmus:
        code.add(_IF_EQUAL, IPV4, yes=(is_ip := _Label()))
        code.add(_IF_EQUAL, IPV6, no=(other := _Label()))
        code.place(is_ip)
        code.add(_RETURN, _WHOLE_FRAME)
        code.place(other)
    code.add(_RETURN, 0)
    code.place(is_goose)
    if names := _begin(code, selection.gocb_refs, _GOOSE_PDU):
        _enter(code, _GOCB_REF)
        _pass_if_named(code, names)
        code.add(_RETURN, 0)
    code.place(is_sv)
    if names := _begin(code, selection.sv_ids, frame.SAV_PDU):
        _pass_wanted_asdus(code, names, asdus)
        if selection.sampling:
            code.add(_LOAD_ABSOLUTE, _RANDOM)
            code.pass_unless(_IF_ANY_BIT, SAMPLED_ONE_IN - 1)
        code.add(_RETURN, 0)
    return code.assemble()


def _step_over_tags(code: _Assembler) -> None:
    """Go from an EtherType in A, with X two bytes before its payload, to the one after the tags.

    The kernel may have taken off a VLAN tag.
    """
    untagged = _Label()
    for _ in range(MOST_TAGS):
        stepped, sizes = _Label(), {size: _Label() for size in TAG_BYTES.values()}
        for ethertype, size in TAG_BYTES.items():
            code.add(_IF_EQUAL, ethertype, yes=sizes[size])
        code.add(_JUMP, untagged)
        for size, label in sizes.items():
            code.place(label)
            code.advance(size)
            code.add(_JUMP, stepped)
        code.place(stepped)
        code.add(_LOAD_AT_X[2])
    code.place(untagged)


def _enter_tunnel(code: _Assembler) -> None:
    """Go from an EtherType to the one inside its tunnel, or drop a frame that has no tunnel."""
    drop, is_gre, bridged, inside = (_Label() for _ in range(4))
    _step_over_ip(code, drop)
    code.add(_IF_EQUAL, tunnels.GRE, yes=is_gre)
    code.add(_IF_EQUAL, tunnels.UDP, no=drop)
    code.add(_LOAD_AT_X[2], 2)
    code.add(_IF_EQUAL, tunnels.VXLAN_PORTS[0], yes=(is_vxlan := _Label()))
    code.add(_IF_EQUAL, tunnels.VXLAN_PORTS[1], no=drop)
    code.place(is_vxlan)
    code.add(_LOAD_AT_X[1], 8)
    code.add(_AND, tunnels.VXLAN_FLAGS_MASK)
    code.add(_IF_EQUAL, tunnels.VXLAN_FLAGS, no=drop)
    code.advance(16)
    code.add(_JUMP, bridged)

    code.place(is_gre)
    code.add(_LOAD_AT_X[2], 2)
    code.add(_STORE, _PROTOCOL)
    code.add(_LOAD_AT_X[2])
    code.add(_STORE, _GRE_FLAGS)
    code.add(_IF_ANY_BIT, tunnels.GRE_ROUTING_OR_VERSION, yes=drop)
    for bit in (tunnels.GRE_CHECKSUM, tunnels.GRE_KEY, tunnels.GRE_SEQUENCE):
        code.add(_LOAD_MEMORY, _GRE_FLAGS)
        code.add(_IF_ANY_BIT, bit, no=(absent := _Label()))
        code.advance(4)
        code.place(absent)
    code.advance(4)
    code.add(_LOAD_MEMORY, _PROTOCOL)
    code.add(_IF_EQUAL, tunnels.BRIDGED, yes=bridged)
    code.add(_IF_EQUAL, tunnels.ERSPAN_2, yes=(erspan_2 := _Label()))
    code.add(_IF_EQUAL, tunnels.ERSPAN_3, yes=(erspan_3 := _Label()))
    code.advance(2**32 - 2)
    code.add(_LOAD_MEMORY, _PROTOCOL)
    code.add(_JUMP, inside)

    code.place(erspan_3)
    code.advance(12 - 2)
    code.add(_LOAD_AT_X[2])
    code.add(_IF_ANY_BIT, tunnels.ERSPAN_3_FRAME_TYPE, yes=drop)
    code.add(_AND, tunnels.ERSPAN_3_SUBHEADER)
    code.add(_SHIFT_LEFT, 3)
    code.add(_ADD, 2)
    code.advance_by_a()
    code.add(_JUMP, bridged)
    code.place(drop)
    code.add(_RETURN, 0)
    code.place(erspan_2)
    code.add(_LOAD_MEMORY, _GRE_FLAGS)
    code.add(_IF_ANY_BIT, tunnels.GRE_SEQUENCE, no=bridged)
    code.advance(8)
    code.place(bridged)
    code.advance(12)
    code.add(_LOAD_AT_X[2])
    code.place(inside)


def _step_over_ip(code: _Assembler, drop: _Label) -> None:
    """Leave the IP protocol in A, and X at its header. A fragment of GRE is passed."""
    is_ipv6, fragment, stepped = _Label(), _Label(), _Label()
    code.add(_IF_EQUAL, IPV6, yes=is_ipv6)
    code.add(_IF_EQUAL, IPV4, no=drop)
    code.add(_LOAD_AT_X[1], 2 + 9)
    code.add(_STORE, _PROTOCOL)
    code.add(_LOAD_AT_X[2], 2 + 6)
    code.add(_IF_ANY_BIT, tunnels.IPV4_FRAGMENT_BITS, yes=fragment)
    code.add(_LOAD_AT_X[1], 2)
    code.add(_AND, 15)
    code.add(_SHIFT_LEFT, 2)
    code.add(_ADD, 2)
    code.advance_by_a()
    code.add(_JUMP, stepped)

    code.place(is_ipv6)
    code.add(_LOAD_AT_X[1], 2 + 6)
    code.add(_STORE, _PROTOCOL)
    code.advance(2 + 40)
    for _ in range(tunnels.MOST_IPV6_OPTIONS):
        option, none = _Label(), _Label()
        code.add(_LOAD_MEMORY, _PROTOCOL)
        for kind in tunnels.IPV6_OPTIONS:
            code.add(_IF_EQUAL, kind, yes=option)
        code.add(_JUMP, none)
        code.place(option)
        code.add(_LOAD_AT_X[1])
        code.add(_STORE, _PROTOCOL)
        code.add(_LOAD_AT_X[1], 1)
        code.add(_ADD, 1)
        code.add(_SHIFT_LEFT, 3)
        code.advance_by_a()
        code.place(none)
    code.add(_LOAD_MEMORY, _PROTOCOL)
    code.add(_IF_EQUAL, tunnels.IPV6_FRAGMENT, no=stepped)
    code.add(_LOAD_AT_X[1])
    code.add(_STORE, _PROTOCOL)

    code.place(fragment)
    code.add(_LOAD_MEMORY, _PROTOCOL)
    code.add(_IF_EQUAL, tunnels.GRE, yes=(joined := _Label()))
    code.add(_IF_EQUAL, tunnels.IPV6_OPTIONS[-1], no=drop)  # in which Linux puts GRE
    code.place(joined)
    code.add(_RETURN, _WHOLE_FRAME)
    code.place(stepped)
    code.add(_LOAD_MEMORY, _PROTOCOL)


def _begin(code: _Assembler, names: Collection[str] | None, pdu_tag: int) -> list[bytes]:
    """Enter the PDU and return the names to look for, or else pass or drop the frame at once."""
    encoded = sorted(name.encode(errors="replace") for name in names or ())
    # The replacement character stands for bytes that are not UTF-8, and so are not known.
    if names is None or any("\ufffd".encode() in n or len(n) > _LONGEST_NAME for n in encoded):
        code.add(_RETURN, _WHOLE_FRAME)
        return []
    if encoded:
        code.advance(10)  # the EtherType, APPID, Length and two reserved words
        _enter(code, pdu_tag)
    else:
        code.add(_RETURN, 0)
    return encoded


def _enter(code: _Assembler, tag: int) -> None:
    """Move X from an element's tag to its value, and keep its length in memory."""
    entered = _Label()
    code.add(_LOAD_AT_X[1])
    code.pass_unless(_IF_EQUAL, tag)
    code.add(_LOAD_AT_X[1], 1)
    for width in (0, 1, 2):  # of the length in its long form
        other = _Label()
        if width:
            code.add(_IF_EQUAL, 0x80 + width, no=other)
            code.add(_LOAD_AT_X[width], 2)
        else:
            code.add(_IF_AT_LEAST, 0x80, yes=other)
        code.add(_STORE, _LENGTH)
        code.advance(2 + width)
        code.add(_JUMP, entered)
        code.place(other)
    code.add(_RETURN, _WHOLE_FRAME)
    code.place(entered)


def _keep_end(code: _Assembler, word: int) -> None:
    code.add(_LOAD_MEMORY, _LENGTH)
    code.add(_ADD_X)
    code.add(_STORE, word)


def _pass_wanted_asdus(code: _Assembler, names: list[bytes], asdus: int) -> None:
    """Go through the ASDUs, since those of one frame may belong to different streams."""
    ended = _Label()
    _keep_end(code, _PDU_END)
    _enter(code, frame.NO_ASDU)
    _keep_end(code, _ASDU_END)
    code.add(_A_TO_X)
    _enter(code, frame.SEQUENCE)
    for _ in range(asdus):
        _enter(code, frame.ASDU)
        _keep_end(code, _ASDU_END)
        _enter(code, frame.SV_ID)
        _pass_if_named(code, names)
        code.add(_LOAD_X_MEMORY, _PDU_END)
        code.add(_LOAD_MEMORY, _ASDU_END)
        code.add(_IF_AT_LEAST_X, no=(more := _Label()))
        code.add(_JUMP, ended)
        code.place(more)
        code.add(_A_TO_X)
    code.add(_RETURN, _WHOLE_FRAME)
    code.place(ended)


def _pass_if_named(code: _Assembler, names: list[bytes]) -> None:
    """Pass the frame if the value at X is one of the names, alone or followed by padding."""
    for length, alike in groupby(sorted(names, key=len), len):
        found, same, other = _Label(), _Label(), _Label()
        code.add(_LOAD_MEMORY, _LENGTH)
        code.add(_IF_AT_LEAST, length, yes=(long_enough := _Label()))
        code.add(_JUMP, other)
        code.place(long_enough)
        _compare(code, list(alike), 0, found, other)
        code.place(found)
        code.add(_LOAD_MEMORY, _LENGTH)
        code.add(_IF_EQUAL, length, yes=same)
        code.add(_LOAD_AT_X[1], length)
        code.add(_IF_EQUAL, _PADDING[0], yes=same)
        code.add(_IF_EQUAL, _PADDING[1], no=other)
        code.place(same)
        code.add(_RETURN, _WHOLE_FRAME)
        code.place(other)


def _compare(code: _Assembler, names: list[bytes], at: int, found: _Label, other: _Label) -> None:
    """Jump to `found` if the bytes from X + `at` end one of some sorted names of one length.

    The names are a tree, so that each piece of the frame is loaded once and not once a name.
    """
    if not (left := len(names[0]) - at):  # the name is empty
        return
    size = next(size for size in _LOAD_AT_X if size <= left)
    code.add(_LOAD_AT_X[size], at)
    branches = []
    for piece, alike in groupby(names, lambda name: name[at : at + size]):
        code.jump_if(int.from_bytes(piece), label := found if size == left else _Label())
        branches += [(label, list(alike))] * (size < left)
    code.add(_JUMP, other)
    for label, rest in branches:
        code.place(label)
        _compare(code, rest, at + size, found, other)
