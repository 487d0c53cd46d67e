"""Blocks that the archive hands on as they are give the files that it makes by looking at each."""

import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from recorder.comtrade import AnalogChannel, DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import TimeQuality
from recorder.engine.archive import Archiver
from recorder.engine.commands import Rows
from recorder.timing.scale import TimeScale


def told(command):
    layout = command.layout
    said = vars(getattr(command, "so_far", command)) | {"layout": vars(layout)}
    if isinstance(command, Rows):
        return said, command.start, command.stop, [b.raw.tolist() for b in command.blocks[0]]
    return said


@pytest.mark.parametrize("seed", range(30))
def test_plain_blocks_give_the_same_commands(seed):
    chance = random.Random(seed)
    fast, plain = (Archiver(5 * SECOND, lambda _: None, TimeScale([], 0), str) for _ in range(2))
    stream = Stream("a", (AnalogChannel("N", "A"),), (), DataType.BINARY32, 50)
    grid, quality = Grid(Fraction(50), 1_700_000_000 * SECOND), TimeQuality(0, "locked")
    index = now_ns = 0
    for _ in range(150):
        mishap, count = chance.randrange(80), chance.choice([5, 10, 25])
        index += {0: 3, 1: 400, 2: 4000}.get(mishap, 0)
        grid = (
            replace(grid, origin_ns=grid.origin_ns + 10 ** (2 * mishap))
            if mishap in (3, 4)
            else grid
        )
        quality = TimeQuality(chance.randrange(9), "stated") if mishap == 5 else quality
        stream = replace(stream) if mishap == 6 else stream
        values = np.arange(index, index + count)[:, None], np.zeros((count, 0), bool)
        block = Block(
            stream, index, grid, *values, quality, None, ("a note",) * (mishap == 7), mishap == 8
        )
        index += count
        fast.feed(block)
        plain.feed(replace(block, quality=replace(quality)))  # equal, but not known to be
        for _ in range(chance.choice([0, 1, 1, 3])):
            now_ns += 70 * SECOND if mishap == 9 else chance.choice([SECOND // 7, SECOND // 2])
            assert list(map(told, fast.tick(now_ns))) == list(map(told, plain.tick(now_ns)))
    assert list(map(told, fast.finish("stop"))) == list(map(told, plain.finish("stop")))
