import asyncio

from recorder.core import watch


def test_writes_to_a_log_beside_the_watched_file_cause_no_work(tmp_path, monkeypatch):
    heard, handle = [], watch._Handler.on_any_event
    monkeypatch.setattr(
        watch._Handler, "on_any_event", lambda *a: heard.append(a[1].src_path) or handle(*a)
    )
    config = tmp_path / "site.yaml"
    config.touch()

    async def save_after_logging(log):
        saved = asyncio.Event()
        watcher = watch.Watch(saved.set)
        assert await watcher.add(tmp_path, only=config.name) is None
        log.write(b"a line\n")
        config.write_text("station: Yard")
        await asyncio.wait_for(saved.wait(), 30)
        await watcher.close()

    with (tmp_path / "recorder.log").open("wb", buffering=0) as log:
        asyncio.run(save_after_logging(log))
    assert heard == [str(config)]
