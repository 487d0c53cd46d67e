"""The last known state of each channel, by which a change across a restart is noticed.

They are saved now and then. The rows in the files that were written since bring them up to date.
"""

import json
import logging
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from recorder.core.durable import replace_text
from recorder.soe import files
from recorder.soe.query import Stamps, message
from recorder.soe.row import Row, Snapshot
from recorder.timing.scale import TimeScale
from recorder.timing.zones import unix_ns

log = logging.getLogger(__name__)

_NAME = f"states.v{files.VERSION}.json"
#: A file system's times may be this coarse.
_COARSEST_S = 2.0
_NOTES = {False: "not heard since the start", True: "heard again"}


class LastStates:
    def __init__(self) -> None:
        #: By kind and source, then by channel: the state, and a time at which it held.
        self._known: dict[str, dict[str, tuple[bool, int]]] = {}

    def load(self, folder: Path, modified_s: dict[files.LogFile, float], scale: TimeScale) -> None:
        path = folder / _NAME
        try:
            saved_s = path.stat().st_mtime
            self._known = {
                key: {name: (bool(state), int(ns)) for name, (state, ns) in channels.items()}
                for key, channels in json.loads(path.read_bytes()).items()
            }
        except FileNotFoundError:
            return
        except (OSError, ValueError, TypeError, AttributeError, OverflowError):
            log.warning("%s is damaged, so a change since the last run may be missing", path)
            return
        newer = (f for f, at_s in modified_s.items() if f.has_rows and at_s > saved_s - _COARSEST_S)
        for line in (line for file in newer for line in files.lines(folder / file.name)):
            if files.is_sound(line):
                row = message(line, Stamps())
                channels = self._known.get(f"{row['kind']} {row['source']}", {})
                time_ns = scale.from_unix(unix_ns(datetime.fromisoformat(row["time"])))
                if row["channel"] in channels and time_ns > channels[row["channel"]][1]:
                    channels[row["channel"]] = bool(row["state"]), time_ns

    def save(self, folder: Path) -> None:
        # One source at a time, so that the other threads need not wait for all.
        parts = [f"{json.dumps(key)}:{json.dumps(each)}" for key, each in self._known.items()]
        replace_text(folder / _NAME, "{" + ",\n".join(parts) + "}\n")

    def note(self, row: Row) -> None:
        if (channels := self._known.get(f"{row.kind} {row.source}")) is not None:
            channels[row.channel] = row.state, row.time_ns

    def compare(self, snapshot: Snapshot) -> list[Row]:
        """Take on these states, and return a row for each that was otherwise at an earlier time."""
        first, key = snapshot.row, f"{snapshot.row.kind} {snapshot.row.source}"
        if snapshot.states is None:
            self._known.pop(key, None)
            return []
        channels, rows = self._known.setdefault(key, {}), []
        for name, state in snapshot.states.items():
            was, since_ns = channels.get(name, (state, 0))
            channels[name] = state, first.time_ns
            if was != state and since_ns < first.time_ns:
                row = replace(first, channel=name, state=state)
                if row.kind == "source":
                    rows.append(replace(row, note=_NOTES[state]))
                else:
                    rows.append(row.unseen_since(since_ns, "changed while it was not recorded"))
        return rows
