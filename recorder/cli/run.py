"""`recorder run` and `recorder check`."""

import gc
import logging
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from recorder.cli.messages import shorten
from recorder.cli.secrets import load_with_secrets
from recorder.cli.terminal import argument, duration_ns, option
from recorder.comtrade.errors import counted
from recorder.core.errors import RecorderError, UsageError
from recorder.core.log_queue import queue_output

if TYPE_CHECKING:
    from recorder.config.model import Settings
    from recorder.daemon import Daemon

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8

ConfigPath = Annotated[Path, argument("CONFIG", "The YAML configuration.")]


def load_settings(path: Path) -> "Settings":
    from recorder.config.load import load
    from recorder.sources import source_types

    return load(path, source_types())


def run_daemon(daemon: "Daemon", length_ns: int | None = None, config: Path | None = None) -> None:
    """Run until it ends. With `config`, that file is followed for changes."""
    import asyncio
    import ctypes

    from recorder.storage.files.owner import create_as_owner_of

    create_as_owner_of(daemon.settings.storage.path)
    queue_output()
    if os.isatty(2):
        logging.getLogger("recorder.outputs.notifier").addFilter(shorten)
    # The writer gives up the interpreter at each system call, and cannot wait 5 ms each time.
    sys.setswitchinterval(0.0005)
    # Threads take turns anyway. With one heap, each can use what another has freed.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        # Each poll needs the same memory again. To give it back would cost a fault for each page.
        mallopt(_M_MMAP_THRESHOLD, 2**23)
        mallopt(_M_TRIM_THRESHOLD, 2**25)
    gc.freeze()  # what is loaded by now stays, and need not be searched for garbage again
    # Blocks come and go by the thousand and make no cycles. Only real growth should start a search.
    gc.set_threshold(30_000)
    gc.enable()

    async def serve() -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, daemon.stop)
        if config:
            reloader = daemon.follow(config, load_settings)
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reloader.ask)
        await daemon.run(length_ns)

    asyncio.run(serve())
    gc.freeze()  # or Python would search it all several times as it exits
    if daemon.store.lost:
        lost = counted(daemon.store.lost, "record")
        raise RecorderError(f"{lost} could not be written; the log says why.")
    if daemon.pipeline.exhausted and (failed := daemon.pipeline.running.failed):
        raise RecorderError(f"not all of {', '.join(sorted(failed))} was read; the log says why.")


def run(
    config: ConfigPath,
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="FILE")] = None,
    pcap: Annotated[
        list[Path] | None,
        option("--pcap FILE...", "Read this capture, at full speed, instead of the network."),
    ] = None,
    duration: Annotated[
        str | None, option("--duration TIME", "Stop after this long, such as 30s or 10min.")
    ] = None,
) -> None:
    """Record until the input ends, or until stopped."""
    gc.disable()  # until all is loaded, which makes many objects and little garbage
    from recorder.daemon import Daemon

    if more and not pcap:  # they are what a shell makes of --pcap bus.pcap*
        raise UsageError(f"{more[0]}: run takes one configuration. A capture follows --pcap.")
    queue_output()
    length_ns = None if duration is None else duration_ns("--duration", duration)
    settings = load_with_secrets(config, load_settings)
    if not settings.triggers and not settings.archive:
        but = " but the sequence of events" * settings.soe.enabled
        log.warning("%s has no triggers and no archive, so nothing will be recorded%s", config, but)
    run_daemon(Daemon(settings, (pcap or []) + (more or [])), length_ns, config)


def check(config: ConfigPath) -> None:
    """Check a configuration, and show the channels that each trigger watches. Starts nothing."""
    from recorder.config.load import known_streams
    from recorder.daemon.overload import keeping_order
    from recorder.engine.combinations import expression
    from recorder.engine.transforms.derived import with_derived
    from recorder.engine.triggers.binding import bind, sources_of
    from recorder.outputs.notifier import check_outputs

    settings = load_with_secrets(config, load_settings, only_checking=True)
    check_outputs(settings)
    streams = known_streams(settings)
    unknown = [name for name in settings.sources if name not in streams]
    print(f"{config}: OK. Station {settings.station}, records in {settings.storage.path}")
    for name, source in settings.sources.items():
        stream = streams.get(name)
        channels = list(dict.fromkeys(c.name for c in stream.analog)) if stream else []
        if stream and stream.events:
            channels += [c.name for c in stream.status if c.name not in stream.flags]
        print(f"source {name} ({source.type}): {' '.join(channels) or 'channels known once heard'}")
    for trigger in settings.engine_triggers():
        known = with_derived(list(streams.values()), settings.engine_derived())
        watched = [binding.channel for stream in known for binding in bind(trigger, stream)]
        watched += [f"{p} (once heard)" for p in trigger.channels if sources_of(p, unknown)]
        watched += [expression(trigger)] if trigger.inputs else []
        watched += [f"every {trigger.every_ns / 1e9:g} s"] if trigger.every_ns else []
        watched += [] if trigger.recording.wanted else ["(only an input)"]
        print(f"trigger {trigger.name}: {' '.join(watched)}")
    for each in settings.engine_derived():
        own = with_derived(list(streams.values()), [each])[len(streams) :]
        made = [f"{c.name} ({c.unit})" for stream in own for c in stream.analog]
        made += [f"{p} (once heard)" for p in each.channels if sources_of(p, unknown)]
        print(f"derived {each.name}: {', '.join(made)}")
    if len(order := keeping_order(settings)) > 1:
        kept = ", ".join(" and ".join(names) for names in order.values())
        print(f"in an overload, streams are shed from the end of: {kept}")
