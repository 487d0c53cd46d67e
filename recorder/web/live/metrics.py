"""The daemon's status as Prometheus metrics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

#: Name, the status's section, its key there, and the help text. A name in `_total` is a counter.
_METRICS = (
    ("source_receiving", "sources", "receiving", "1 while samples are arriving."),
    ("source_silent", "sources", "silent", "1 while samples should be arriving, and are not."),
    ("source_shed", "sources", "shed", "1 while it is left out because of an overload."),
    ("source_rate_hertz", "sources", "rate", "Samples a second."),
    ("source_frames_total", "sources", "frames", "Frames received."),
    ("source_lost_frames_total", "sources", "lost", "Frames that never came."),
    ("source_missing_samples_total", "sources", "missing_samples", "Samples that never came."),
    ("interface_frames_total", "interfaces", "frames", "Frames read."),
    ("interface_dropped_frames_total", "interfaces", "dropped", "Frames that the kernel dropped."),
    ("interface_malformed_frames_total", "interfaces", "malformed", "Frames that made no sense."),
    ("clock_synchronised", "clock", "synchronised", "1 while the clock's error is known."),
    ("clock_holdover", "clock", "holdover", "1 while the time source is lost."),
    ("clock_error_seconds", "clock", "error", "The bound on the clock's error."),
    ("storage_free_bytes", "storage", "free_bytes", "Free room on the disk."),
    ("storage_used_ratio", "storage", "used_ratio", "How much of the room for records is used."),
    ("storage_overwrites", "storage", "overwrites", "1 if old records are deleted to make room."),
    ("storage_full", "storage", "full", "1 while there is no room for a record."),
    ("storage_writable", "storage", "writable", "1 while an event could be written."),
    ("storage_queued_bytes", "storage", "queued_bytes", "What is waiting for the disk."),
    ("storage_dropped_rows_total", "storage", "dropped_rows", "Samples lost to a full queue."),
    ("records_written_total", "storage", "records", "Files finished."),
    ("records_failed_total", "storage", "failed", "Files that could not be written."),
    ("stored_records", "kinds", "count", "Records on the disk."),
    ("stored_bytes", "kinds", "bytes", "The size of the records on the disk."),
    ("trigger_value", "readings", "value", "What a trigger measures now."),
    ("trigger_threshold", "readings", "threshold", "The value at which it picks up."),
    ("trigger_on", "readings", "on", "1 while it is picked up."),
    ("trigger_blind", "triggers", "blind", "1 while it cannot see on some channel."),
    ("outbox_wait_seconds", "outbox", "wait", "How long the oldest record has waited to be sent."),
    ("ready", "status", "ready", "1 while a fault would be recorded."),
    ("mqtt_connected", "daemon", "mqtt", "1 while the broker is connected."),
    ("alarms", "daemon", "alarms", "Alarms that stand."),
    ("info", "identity", "one", "The recorder's names and version, as labels."),
)

_Rows = list[tuple[dict[str, str], dict[str, Any]]]


@dataclass(frozen=True, eq=False)
class _Snapshot(Collector):
    sections: dict[str, _Rows]

    def collect(self) -> Iterator[Metric]:
        for name, section, key, text in _METRICS:
            # Channels may share a name, and Prometheus refuses a series that comes twice.
            rows = {
                tuple(labels.values()): float(values[key])
                for labels, values in self.sections[section]
                if values.get(key) is not None
            }
            if rows:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = kind(f"recorder_{name}", text, labels=list(self.sections[section][0][0]))
                for label_values, value in rows.items():
                    family.add_metric(label_values, value)
                yield family


def collector(status: dict[str, Any], readings: Sequence[Any]) -> Collector:
    storage, mqtt = status["storage"], status["delivery"]["mqtt"]
    kinds = {"event": storage.get("events"), "archive": storage.get("archive")}
    sections: dict[str, _Rows] = {
        "sources": [
            (
                {"source": name},
                each
                | {state: each["state"] == state for state in ("receiving", "shed")}
                | {"silent": name in status["silent"]},
            )
            for name, each in status["sources"].items()
        ],
        "interfaces": [({"interface": name}, each) for name, each in status["interfaces"].items()],
        "clock": [({}, status["clock"])],
        "storage": [({}, storage | {"used_ratio": storage["used_percent"] / 100})],
        "kinds": [({"kind": kind}, each) for kind, each in kinds.items() if each],
        "readings": [
            (
                {"trigger": each.trigger, "channel": each.channel, "unit": each.unit},
                {"value": each.value, "threshold": each.threshold, "on": each.on},
            )
            for each in readings
        ],
        "triggers": [
            ({"trigger": name}, {"blind": bool(each["blind"])})
            for name, each in status["triggers"].items()
        ],
        "outbox": [({"output": name}, {"wait": s}) for name, s in status["outbox"].items()],
        "status": [({}, status)],
        "daemon": [({}, {"mqtt": mqtt and mqtt == "connected", "alarms": len(status["alarms"])})],
        "identity": [({key: status[key] for key in ("station", "device", "version")}, {"one": 1})],
    }
    return _Snapshot(sections)
