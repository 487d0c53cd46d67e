"""The facts that `recorder doctor` judges, gathered in the process that has the sources.

A running recorder gathers them itself, so they hold for its own user, sandbox and secrets. The
request `probe` starts the tests of the disk, the broker and the upload, and `facts` returns the
present state with the results so far. No answer holds a secret.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable, Container
from dataclasses import asdict
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from recorder import __version__
from recorder.config.model import Settings
from recorder.config.redaction import without_secrets
from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.worker import Worker
from recorder.daemon.blind import blind_channels, triggers_on_faults
from recorder.daemon.data_rates import data_rates
from recorder.daemon.pipeline import Pipeline
from recorder.outputs.base import Message
from recorder.outputs.notifier import Notifier
from recorder.sources.bus.card import card_state

#: A probe that takes longer than this has failed.
PROBE_S = 20.0


class Probes:
    """Each result is None until it is known, and then has an `error`, which may be None."""

    def __init__(self) -> None:
        self.results: dict[str, Message | None] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._hung: dict[str, Worker] = {}

    def start(
        self,
        settings: Settings,
        held: dict[str, int] | None = None,
        broker: Any = None,
        skipped: Container[str] = (),
    ) -> None:
        """`broker` is the running MQTT output. Without it, a connection is made for the test."""
        if not all(task.done() for task in self._tasks.values()):
            return
        probes = {"disk": partial(self._apart, "storage.probe:probe_disk", settings.storage, held)}
        if settings.upload:
            probes["upload"] = partial(
                self._apart, "outputs.upload.probe:probe_upload", settings.upload
            )
        if settings.mqtt:
            probes["mqtt"] = broker.probe if broker else partial(_probe_broker, settings)
        probes = {name: probe for name, probe in probes.items() if name not in skipped}
        self.results = dict.fromkeys(probes)
        self._tasks = {n: asyncio.create_task(self._run(n, p, settings)) for n, p in probes.items()}

    async def _run(
        self, name: str, probe: Callable[[], Awaitable[Message]], settings: Settings
    ) -> None:
        try:
            found = await asyncio.wait_for(probe(), PROBE_S)
        except Exception as error:  # each library has kinds of its own
            late = isinstance(error, TimeoutError) and f"no answer in {PROBE_S:g} s"
            found = {"error": str(error) or late or type(error).__name__}
        found["error"] = found["error"] and without_secrets(found["error"], settings)
        self.results[name] = found

    async def _apart(self, function: str, *arguments: object) -> Message:
        """Import and call a function on a thread. One that hangs is not joined by a second."""
        if (earlier := self._hung.get(function)) and earlier.busy_s:
            raise TimeoutError
        worker = self._hung[function] = Worker("probe")
        try:
            found: Message = await worker.run(
                lambda: resolve_name(f"recorder.{function}")(*arguments)
            )
        finally:
            worker.stop()
        return found


async def _probe_broker(settings: Settings) -> Message:
    from recorder.outputs.mqtt.client import topic_root
    from recorder.outputs.mqtt.probe import probe_broker

    assert settings.mqtt
    return await probe_broker(settings.mqtt, topic_root(settings))


class Examination:
    """The running recorder's answers to the doctor. `config` is the file that it follows."""

    def __init__(
        self, pipeline: Pipeline, alarms: Alarms, notifier: Notifier, config: Path | None
    ) -> None:
        self._pipeline, self._alarms, self._notifier = pipeline, alarms, notifier
        self._config, self._probes = config and str(config.absolute()), Probes()

    def answer(self, request: str, settings: Settings, status: Message) -> Message:
        storage = status["storage"]
        if request == "probe":
            kinds = (("event", "events"), ("archive", "archive"))
            held = {kind: storage.get(key, {}).get("bytes", 0) for kind, key in kinds}
            self._probes.start(settings, held, self._notifier.output("mqtt"))
        running = {
            "config": self._config,
            "outbox": status["outbox"],
            "writable": storage["writable"],
        }
        found = gather(self._pipeline, settings, self._alarms, self._probes)
        return found | {"running": running}


def gather(pipeline: Pipeline, settings: Settings, alarms: Alarms, probes: Probes) -> Message:
    """Return the facts. The pipeline may have only some of the sources of the settings."""
    newest, (statuses, silent) = pipeline.engine.newest(), pipeline.running.statuses()
    sources = {}
    for name, source in list(pipeline.sources.items()):
        status, block = statuses[name], newest.get(name)
        sources[name] = {key: status[key] for key in ("state", "frames", "lost")} | {
            "silent": name in silent,
            "idles": source.idles,
            "interfaces": source.interfaces,
            "rate": status.get("rate"),
            "tmq_code": block and block.quality.code,
            "time_basis": block and block.quality.basis,
        }
    blind, at_start = blind_channels(pipeline, settings, alarms), pipeline.engine.true_at_start()
    raised = {key: without_secrets(text, settings) for key, text in alarms.by_key().items()}
    return {
        "version": __version__,
        "uid": os.geteuid(),
        "sources": sources,
        "interfaces": {n: each | card_state(n) for n, each in pipeline.network.status().items()},
        "clock": pipeline.network.host().as_json(),
        "triggers": {n: {"blind": blind[n], "true_from_start": at_start[n]} for n in blind},
        "alarms": raised | ({"config": ""} if "config" in raised else {}),  # it quotes the file
        "probes": probes.results,
        **asdict(data_rates(pipeline, settings)),
        **_describe(settings),
    }


def _describe(settings: Settings) -> Message:
    """Return what the doctor must know of the settings, which it may have no right to read."""
    storage, mqtt, archive = settings.storage, settings.mqtt, settings.archive
    limits, every_ns = storage.archive, archive.every if archive else 0
    kept_ns = filter(None, (limits.max_age, (limits.max_count or 0) * every_ns))
    return {
        "records_events": triggers_on_faults(settings),
        "archived": archive and list(archive.trends_ns(settings.sources)),
        "storage": {
            "path": str(storage.path),
            "overwrites": storage.when_full == "overwrite",
            "event_limit_bytes": storage.events.max_size,
            "event_limit_count": storage.events.max_count,
            "archive_limit_bytes": limits.max_size,
            "archive_limit_seconds": min(kept_ns, default=0) / SECOND or None,
        },
        "mqtt": mqtt and {"broker": f"{mqtt.host}:{mqtt.port}", "address": settings.address},
        "upload": settings.upload and without_secrets(settings.upload.url, settings),
    }
