"""Work on a large catalogue does not hold up new records. `tools/bench_catalogue.py` times it."""

import os
from contextlib import closing

import pytest

from recorder.config.sections.storage import Limits
from recorder.storage.catalogue import reconcile
from recorder.storage.catalogue import worker as catalogue_worker
from recorder.storage.catalogue.index import Catalogue
from tests.services import wait_for
from tests.storage.test_backlog import Folder, commands

COUNT = 400


def fill(root, count):
    """Store one record, and as many copies of it, each with its own name and identity."""
    folder = Folder(root)
    folder.store.submit(commands("old000000", 1, "event"))
    folder.finish()
    path = root / folder.messages["old000000"]["file"]
    data = path.read_bytes()
    for n in range(1, count):
        copy = path.with_name(path.name.replace("old000000", f"old{n:06}"))
        copy.write_bytes(data.replace(b"old000000", b"old%06d" % n))
        os.utime(copy, (path.stat().st_mtime - n,) * 2)
    (root / "catalogue.db").unlink()


@pytest.mark.parametrize("catalogued", [True, False])
def test_new_record_is_announced_while_old_ones_are_deleted(tmp_path, monkeypatch, catalogued):
    fill(tmp_path, COUNT)
    if catalogued:
        with closing(Catalogue(tmp_path)) as catalogue:
            list(reconcile.reconcile(catalogue, announced=True))
    folder, left = Folder(tmp_path, events=Limits(max_count="10")), []
    folder.on_record = lambda: left.append(len(list(tmp_path.rglob("*.cff"))))
    folder.store.submit(commands("new", 1, "event"))
    # The worker's turn comes only once the record is there, and each of its slices is the least.
    start, folder.store.catalogue_worker.start = folder.store.catalogue_worker.start, lambda: None
    monkeypatch.setattr(catalogue_worker, "_SLICE_S", 0)
    folder.store.start()
    wait_for(lambda: folder.store.status()["records"])
    start()
    wait_for(lambda: folder.store.status().get("events", {}).get("count") == 10, 60)
    folder.finish()
    assert left[0] > 100
    kept = sorted(path.stem.rpartition(",")[2] for path in tmp_path.rglob("*.cff"))
    assert kept == ["new", *(f"old{n:06}" for n in range(9))]
