"""Measure what grows with the number of stored records.

    python tools/bench_catalogue.py [COUNT ...]

For each count, one short event is copied that often. The tool gives the peak memory and CPU time
of `recorder list --json`, and the CPU time of checking the pages. It then starts the daemon with
`max_count: 10`, and gives how long the first new record and the deleting took.
"""

# mypy: allow-untyped-calls

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from recorder.storage.catalogue.database import Row
from recorder.storage.catalogue.index import Catalogue
from tests import rig, site
from tests.services import Process

SHORT = {"pre": "0.01", "post": "0.01"}
#: Run from a small process, since a child's peak memory starts at that of its parent.
USAGE_OF = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss, used.ru_utime + used.ru_stime)"""


def fill(folder: Path, count: int) -> None:
    config = rig.configure(folder, record=SHORT)
    first = site.run(config, duration_ns=10**9).records[0]
    data, text, event_id = first.path.read_bytes(), json.dumps(first.message), first.message["id"]
    with closing(Catalogue(folder / "records")) as catalogue:
        for start in range(0, count, 1000):
            rows = []
            for n in range(max(start, 1), min(start + 1000, count)):
                changes = ((event_id, f"{event_id[:-8]}{n:08}"), ("Yard,REC1", f"{n:09}"))
                copy, message = data, text
                for old, new in changes:
                    copy = copy.replace(old.encode(), new.encode(), 1)
                    message = message.replace(old, new)
                rows.append(Row.of(json.loads(message), time.time(), announced=True))
                (folder / "records" / rows[-1].file).write_bytes(copy)
            catalogue.add(rows)


def measure(folder: Path, count: int) -> None:
    fill(folder, count)
    config = rig.configure(folder, record=SHORT, storage={"events": {"max_count": 10}})
    listing = [sys.executable, "-c", USAGE_OF, *site.RECORDER, "list", config, "--json"]
    list_kb, list_s = map(float, subprocess.check_output(listing).split())
    with closing(Catalogue(folder / "records")) as catalogue:
        began_s = time.process_time()
        catalogue.check()
        check_s = time.process_time() - began_s
    daemon = Process([*site.RECORDER, "run", config])
    try:
        daemon.expect("INFO trigger {", seconds=600)
        began_s = time.monotonic()
        daemon.expect("INFO record {", seconds=600)
        message_s = time.monotonic() - began_s
        while "events" not in rig.status(config)["storage"]:
            time.sleep(0.2)
        ticks = Path(f"/proc/{daemon.popen.pid}/stat").read_text().split()[13:15]
        left = rig.status(config)["storage"]["events"]["count"]
    finally:
        daemon.stop()
    print(
        f"{count} records: list {list_kb / 1000:.0f} MB and "
        f"{list_s:.1f} s of CPU; check {check_s:.2f} s of CPU; "
        f"first message {message_s:.2f} s after its trigger; "
        f"{left} left after {sum(map(int, ticks)) / os.sysconf('SC_CLK_TCK'):.1f} s of CPU",
        flush=True,
    )


if __name__ == "__main__":
    for each in map(int, sys.argv[1:] or (1000, 10_000, 100_000)):
        with tempfile.TemporaryDirectory() as name:
            measure(Path(name), each)
