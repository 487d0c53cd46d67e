"""One examination of a site, from finding its recorder to the last finding."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from recorder import __version__, control
from recorder.commissioning.doctor import account, delivery, disk, inputs
from recorder.commissioning.doctor.findings import Facts, Finding, Result
from recorder.commissioning.doctor.stopped import listening
from recorder.config.model import Settings
from recorder.config.redaction import without_secrets
from recorder.config.sections.storage import StorageSettings
from recorder.core.errors import RecorderError
from recorder.daemon.examination import PROBE_S, Probes
from recorder.outputs.notifier import check_outputs
from recorder.storage.probe import probe_disk

#: A source that is not heard is waited for this long. A quiet GOOSE publisher may take 10 s.
_FIRST_SAMPLE_S = 12.0
_ASK_EVERY_S = 0.5
#: With these, a source has said why it delivers nothing, and waiting would add nothing.
_EXPLAINED = ("silent", "open", "device", "link", "stream", "input", "failed")
_SEE_LOG = "See `journalctl -u recorder`, and restart it."


class Visit:
    """`findings` grows while `run` works, so what is known can be shown if that never returns."""

    def __init__(self, config: Path, watch_s: float) -> None:
        self.findings: list[Finding] = []
        #: None until that is known.
        self.running: bool | None = None
        #: The settings, if they had to be loaded.
        self.settings: Settings | None = None
        self._config, self._watch_s = config, watch_s

    def run(self, storage: StorageSettings, load: Callable[[], Settings]) -> None:
        socket = control.socket_path(storage.path, storage.socket)
        try:
            asyncio.run(self._ask(socket))
        except RecorderError as error:
            unheard = isinstance(error, control.NotRunningError | control.NotPermittedError)
            # One that is starting, or has another socket, holds the devices too.
            if not unheard or self.running or control.is_claimed("storage", storage.path):
                self.running = True
                self.findings.append(_unanswered(error))
            else:
                self.running, self.settings = False, load()
                self._examine_stopped(self.settings, load)

    def _say(self, result: Result, message: str, remedy: str | None = None) -> None:
        self.findings.append(Finding("recorder", "", result, message, remedy))

    async def _ask(self, socket: Path) -> None:
        async def facts() -> Facts:
            await asyncio.sleep(_ASK_EVERY_S)
            return control.ask(socket, "facts")

        first = control.ask(socket, "probe")
        self.running, user = True, account.user_name(first["uid"])
        self._say("ok", f"It runs as {user}, and makes these checks with its own rights.")
        if first["version"] != __version__:
            message = f"Version {first['version']} still runs, and {__version__} is installed."
            self._say("warning", message, "Restart the recorder.")
        if (own := first["running"]["config"]) and not _same_file(own, self._config):
            message = f"Could not check {self._config}: the recorder runs with {own}."
            self._say("unknown", message, "The findings are of that file. Name it, or stop that.")
        await self._watch(facts, as_recorder=True)

    def _examine_stopped(self, settings: Settings, load: Callable[[], Settings]) -> None:
        storage, early = settings.storage, None
        uid = account.recording_user(storage.path)
        if os.geteuid() == 0 and uid != 0:
            if account.awaits_systemd(storage.path):  # until then, only root can write there
                with suppress(OSError):
                    early = probe_disk(storage, None)
            if account.become(uid, storage.path):
                self._check_readable(load)
            elif os.geteuid() == uid:
                message = "Could not check what its user may read, who may not read this program."
                self._say("warning", message, "Install it where all can read it, as under /opt.")
        user, me = account.user_name(uid), account.user_name(os.geteuid())
        if as_recorder := uid == os.geteuid():
            message = f"It is not running. The checks are made as {me}, outside any sandbox."
            self._say("warning", message, "Start it, and run this again to check it as it runs.")
        else:
            message = f"It is not running. Could not check as {user}, who owns its storage."
            remedy = "Use sudo." if os.geteuid() else f"Run this as {user}."
            self._say("unknown", message, remedy)
        try:
            check_outputs(settings)
        except RecorderError as error:
            cause, _, remedy = without_secrets(str(error), settings).partition(". ")
            self._say("problem", f"It would not start: {cause}.", remedy)
        asyncio.run(self._listen(settings, as_recorder, early))

    def _check_readable(self, load: Callable[[], Settings]) -> None:
        try:
            load()
        except (RecorderError, OSError):
            user = account.user_name(os.geteuid())
            message = f"{user} cannot read {self._config}, or a file that it names."
            self._say("problem", message, f"`sudo -u {user} recorder check` shows which.")

    async def _listen(self, settings: Settings, as_recorder: bool, early: Facts | None) -> None:
        probes = Probes()
        # What another user may write tells nothing, and what it made would be in the way.
        skipped = ("disk", "upload") if not as_recorder else ("disk",) if early else ()
        probes.start(settings, skipped=skipped)
        probes.results |= {"disk": early} if early else {}
        async with listening(settings, probes, self.findings, as_recorder) as facts:
            await self._watch(facts, as_recorder, settings)

    async def _watch(
        self,
        facts: Callable[[], Awaitable[Facts]],
        as_recorder: bool,
        settings: Settings | None = None,
    ) -> None:
        began_s, before = time.monotonic(), await facts()
        while _awaits_source(before) and time.monotonic() - began_s < _FIRST_SAMPLE_S:
            before = await facts()
        first_s, after = time.monotonic(), await facts()
        while time.monotonic() - first_s < self._watch_s or (
            None in after["probes"].values() and time.monotonic() - began_s < PROBE_S + 2
        ):
            after = await facts()
        seconds, alarms = time.monotonic() - first_s, dict(after["alarms"])
        after["all_heard"] = all(
            each["idles"] or each["tmq_code"] is not None for each in after["sources"].values()
        ) and (settings is None or _all_opened(settings, after))
        self.findings += [
            *inputs.interfaces(before, after, seconds, alarms),
            *inputs.sources(before, after, seconds, alarms),
            *inputs.times(after, alarms),
            *inputs.triggers(after, alarms),
            *disk.judge(after, alarms),
            *delivery.broker(after, alarms),
            *delivery.upload(after, alarms),
        ]
        if alarms.pop("config", None) is not None:
            message = "The saved configuration is not wholly in use, and may stop the next start."
            self._say("problem", message, "`recorder status` says why. Mend it, and save again.")
        for key, text in alarms.items():
            result: Result = "problem" if key.startswith(("task.", "overload")) else "warning"
            remedy = "Search docs/troubleshooting.md for its words, and see the log."
            self.findings.append(Finding("alarm", "", result, text, remedy))


def _all_opened(settings: Settings, facts: Facts) -> bool:
    return all(n in facts["sources"] or s.type == "folder" for n, s in settings.sources.items())


def _awaits_source(facts: Facts) -> bool:
    return any(
        each["silent"]
        and each["state"] != "ended"
        and not any(f"{name}.{kind}" in facts["alarms"] for kind in _EXPLAINED)
        for name, each in facts["sources"].items()
    )


def _same_file(theirs: str, ours: Path) -> bool:
    return os.path.realpath(theirs) == os.path.realpath(ours)


def _unanswered(error: RecorderError) -> Finding:
    nothing = "Could not check anything else."
    result: Result = "unknown"
    if isinstance(error, control.NotPermittedError):
        why, remedy = "this user may not ask it", "Use sudo, or join the recorder's group."
    elif isinstance(error, control.RefusedError):
        why, remedy = "it is an older version", "Restart the recorder, and run this again."
    elif isinstance(error, control.NotRunningError):
        why = "it is starting or stopping, or has another `storage.socket`"
        remedy = "Run this again, with the file that it was started with."
    else:
        result, why, remedy = "problem", "it does not answer", _SEE_LOG
    return Finding("recorder", "", result, f"A recorder runs, but {why}. {nothing}", remedy)
