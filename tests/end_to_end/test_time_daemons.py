"""The real process on a veth pair, taking the clock's error from a real chronyd and ptp4l."""

import socket

from tests import needs, site
from tests.end_to_end.test_live import fault_in, publisher
from tests.services import free_port, wait_for
from tests.timing import daemons

folder = daemons.folder


def test_unit_is_locked_once_chrony_confirms_the_second(tmp_path, folder, start, namespace):
    needs.program("chronyc")
    port = free_port(socket.SOCK_DGRAM)
    daemons.ntp_server(start, folder, port)
    source = f"server 127.0.0.1 port {port} minpoll -4 maxpoll -4"
    chronyd = daemons.chronyd(start, folder, "client", source)
    daemons.ptp4l(start, namespace, folder / "ptp4l", "b1", "-s")
    chronyd.expect("Selected source")
    config = site.write_config(
        tmp_path,
        sources={"bay1": site.sv(interface="a1")},
        record={"pre": "100 ms", "post": "100 ms"},
        clock={"chrony_socket": str(folder / "client"), "ptp_socket": str(folder / "ptp4l")},
    )
    recorder = start(*namespace, *site.RECORDER, "run", config)
    recorder.expect("clock (chrony): following 127.0.0.1")
    fault, _ = fault_in(4)
    start(*namespace, *publisher("a0", "MU01", "--rate", 4000, "--asdus", 1, *fault))
    [path] = wait_for(lambda: list(tmp_path.rglob("*.cff")))
    chronyd.stop()
    recorder.expect("clock (chrony): holdover: chronyd cannot be reached")
    assert recorder.stop() == 0
    record = site.Opened(path)
    assert record.tmq_code == "0"
    assert "the host's clock confirms the second" in record.inf["Time_Basis"]
