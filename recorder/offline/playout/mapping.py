"""Which channels of a record become IA IB IC IN VA VB VC VN."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade import AnalogChannel, Record
from recorder.comtrade.names import ChannelNames
from recorder.comtrade.phases import measured, roles
from recorder.core.errors import UsageError

SLOTS = ("IA", "IB", "IC", "IN", "VA", "VB", "VC", "VN")

_COUNTS_PER_UNIT = {"I": 1000, "V": 100}
_INVALID, _OUT_OF_RANGE, _DERIVED = 0x0001, 0x000B, 0x2000  # out of range is questionable too
_LARGEST = 2**31 - 1


def map_channels(channels: Sequence[AnalogChannel], wishes: Sequence[str]) -> dict[str, int]:
    """Return a column for each slot that has one: as wished, else the first of its phase and unit.

    A wish is `SLOT=CHANNEL`, by name or number, or `SLOT=` to leave the slot empty.
    """
    mapping: dict[str, int] = {}
    for column, role in enumerate(roles(channels)):
        if role.factor and (slot := f"{role.quantity}{role.phase}") in SLOTS:
            mapping.setdefault(slot, column)
    names, own_names = [channel.name for channel in channels], ChannelNames(channels, ())
    for wish in wishes:
        slot, equals, wanted = (part.strip() for part in wish.partition("="))
        slot = slot.upper()
        if not equals or slot not in SLOTS:
            raise UsageError(
                f'--map "{wish}": write SLOT=CHANNEL, with a slot of {" ".join(SLOTS)}.'
            )
        if not wanted:
            mapping.pop(slot, None)
        elif wanted in names:
            mapping[slot] = names.index(wanted)
        elif wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
            mapping[slot] = int(wanted) - 1
        elif len(meant := own_names.named(wanted, range(len(names)))) == 1:
            mapping[slot] = meant[0]
        else:
            raise UsageError(f'--map "{wish}": no such analog channel. `recorder info` lists them.')
    if not mapping:
        raise UsageError(
            "no channel states both a phase and a unit of current or voltage. "
            "Choose them by name or number, as in --map IA=1 --map VA=5."
        )
    return {slot: mapping[slot] for slot in SLOTS if slot in mapping}


def dataset(record: Record, slots: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.uint32]]:
    """Return 9-2LE counts and quality words for a record whose channels fill these slots.

    A neutral that the record lacks is the sum of the phases; any other empty slot is invalid.
    """
    values = np.full((len(record), len(SLOTS)), np.nan)
    quality = np.zeros(values.shape, np.uint32)
    for column, (slot, channel) in enumerate(zip(slots, record.config.analog, strict=True)):
        quantity, per_unit = measured(channel.unit) or (None, 1.0)
        factor = (per_unit if quantity == slot[0] else 1) * _COUNTS_PER_UNIT[slot[0]]
        values[:, SLOTS.index(slot)] = record.primary(column) * factor
    for neutral in (3, 7):
        if SLOTS[neutral] not in slots:
            values[:, neutral] = values[:, neutral - 3 : neutral].sum(axis=1)
            quality[:, neutral] = _DERIVED
    quality[np.isnan(values)] |= _INVALID
    quality[np.abs(values) > _LARGEST] |= _OUT_OF_RANGE
    return np.rint(np.nan_to_num(values).clip(-_LARGEST, _LARGEST)).astype(np.int32), quality


def clipped(quality: NDArray[np.uint32]) -> list[str]:
    return [
        SLOTS[n] for n in np.flatnonzero((quality & _OUT_OF_RANGE == _OUT_OF_RANGE).any(axis=0))
    ]
