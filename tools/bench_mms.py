#!/usr/bin/env python3
"""Lists a store of many records over MMS, on loopback, and checks that each file comes once.

With `--download PORT` it is instead the clients of `bench_sv.py live --mms`: each fetches every
file again and again, and the totals are printed once a second.
"""

import argparse
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

from open61850.ber import decode_tlv, iter_tlvs
from open61850.ber import encode_tlv as tlv
from open61850.mms import MmsClient

RECORDER = [sys.executable, "-m", "recorder"]
CONFIG = """
station: Bench
frequency: 50
sources: {{bay: {{type: folder, path: empty}}}}
mms: {{listen: "127.0.0.1:{port}"}}
"""


def listing(client: MmsClient) -> Iterator[list[bytes]]:
    """Yield each page's names, as they are encoded."""
    after, more = b"", True
    while more:
        entries, follows = iter_tlvs(client.request(tlv(0xBF4D, after)).content)
        names = [decode_tlv(e.value).value for e in iter_tlvs(decode_tlv(entries.value).value)]
        yield names
        if more := follows.value != b"\0":
            after = tlv(0xA1, names[-1])


def fetch(client: MmsClient, name: bytes) -> int:
    opened = client.request(tlv(0xBF48, tlv(0xA0, name) + tlv(0x81, b"\0")))
    handle, attributes = (each.value for each in iter_tlvs(opened.content))
    size, more = 0, True
    while more:
        data, follows = iter_tlvs(client.request(tlv(0x9F49, handle)).content)
        size, more = size + len(data.value), follows.value != b"\0"
    client.request(tlv(0x9F4A, handle))
    assert size == int.from_bytes(decode_tlv(attributes).value)
    return size


def download(port: int, clients: int) -> None:
    sizes: list[int] = []

    def work(client: MmsClient) -> None:
        while True:
            for name in [name for page in listing(client) for name in page]:
                sizes.append(fetch(client, name))
            time.sleep(0 if sizes else 0.1)

    connected = [MmsClient.connect("127.0.0.1", port, timeout=60) for _ in range(clients)]
    threads = [threading.Thread(target=work, args=(each,), daemon=True) for each in connected]
    for thread in threads:
        thread.start()
    while True:
        alive = sum(thread.is_alive() for thread in threads)
        print(f"{alive} clients, {len(sizes)} files, {sum(sizes) / 1e6:.0f} MB", flush=True)
        time.sleep(1)


def fill(root: Path, demo: Path, count: int) -> None:
    """Store copies of the demo's record with no samples, a quarter of an hour apart."""
    [first] = demo.glob("events/*/*.cff")
    head, separator, _ = first.read_bytes().partition(b"--- file type: DAT BINARY: ")
    for n in range(count):
        moment = datetime(2020, 1, 1) + n * timedelta(minutes=15)
        name = f"events/{moment:%Y-%m-%d/%y%m%d,%H%M%S%f},0,Bench.cff"
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        text = head.replace(first.relative_to(demo).as_posix().encode(), name.encode())
        (root / name).write_bytes(text.rstrip() + b"\r\n" + separator + b"0 ---\r\n")


def list_many(folder: Path, count: int) -> None:
    subprocess.run([*RECORDER, "demo"], cwd=folder, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "empty").mkdir()
    (folder / "site.yaml").write_text(CONFIG.format(port=port))
    command = [*RECORDER, "run", str(folder / "site.yaml")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            assert daemon.stderr is not None
            if not any("recording from" in line for line in daemon.stderr):
                sys.exit("The recorder did not start.")
            with MmsClient.connect("127.0.0.1", port, timeout=60) as client:
                fill(folder / "records", folder / "demo-records", count)
                for attempt in ("first", "second"):
                    time_listing(client, attempt, count)
        finally:
            daemon.terminate()


def time_listing(client: MmsClient, attempt: str, count: int) -> None:
    names: list[bytes] = []
    times_s = [time.monotonic()]
    for page in listing(client):
        names += page
        times_s.append(time.monotonic())
    slowest_s = max(b - a for a, b in pairwise(times_s))
    print(
        f"{attempt} listing: {len(names)} files in {len(times_s) - 1} pages, "
        f"{times_s[-1] - times_s[0]:.1f} s; slowest page {slowest_s:.2f} s"
    )
    if names != sorted(set(names)) or len(names) != 4 * count:
        sys.exit("Each file should have been listed once, in order.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100_000)
    parser.add_argument("--download", type=int, metavar="PORT")
    parser.add_argument("--clients", type=int, default=8)
    options = parser.parse_args()
    if options.download:
        download(options.download, options.clients)
    with tempfile.TemporaryDirectory() as folder:
        list_many(Path(folder), options.records)


if __name__ == "__main__":
    main()
