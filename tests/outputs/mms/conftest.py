import pytest

from tests.outputs.mms.gateway import Station
from tests.services import Process


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    """A quiet recorder that has stored one record. Tests may add more."""
    started = []

    def start(*arguments):
        started.append(Process(arguments))
        return started[0]

    try:
        station = Station.start(start, tmp_path_factory.mktemp("station"))
        station.record()
        yield station
        station.end()
    finally:
        started[0].popen.kill()
