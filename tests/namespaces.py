"""Runs test code inside the network namespace that a test made."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest


@pytest.fixture
def inside(namespace):
    """Yield a function that calls another in the namespace."""

    def enter():
        with Path("/run/netns", namespace[-1]).open() as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), 0) == 0

    with ThreadPoolExecutor(1, initializer=enter) as thread:
        yield lambda function, *arguments: thread.submit(function, *arguments).result()
