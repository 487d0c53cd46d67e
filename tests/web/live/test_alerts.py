"""`/readyz`, and the alert rules as Prometheus's own promtool evaluates them."""

import re
import subprocess

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests import needs
from tests.services import free_port, wait_for
from tests.sources.adc_rigs import CHANNELS
from tests.web import served

RULES = needs.ROOT / "prometheus" / "recorder.rules.yml"
HEALTHY = {
    "up": "1x60",
    "recorder_info": "1x60",
    'recorder_source_silent{source="bay"}': "0x60",
    'recorder_trigger_blind{trigger="overcurrent"}': "0x60",
    "recorder_clock_synchronised": "1x60",
    "recorder_clock_holdover": "0x60",
    "recorder_clock_error_seconds": "0.002x60",
    "recorder_storage_used_ratio": "0.6x60",
    "recorder_storage_free_bytes": "1000000000x60",
    "recorder_storage_overwrites": "0x60",
    "recorder_storage_writable": "1x60",
    'recorder_outbox_wait_seconds{output="mqtt"}': "0x60",
}
#: What differs from a healthy hour, a value a minute, and the one alert that fires at its end.
CASES = [
    ({}, None),
    ({"up": "1x30 0x30", "recorder_info": "1x30 stale"}, "Down"),
    ({"up": "0x60", "recorder_info": "_x60"}, None),  # some other program's target
    ({'recorder_source_silent{source="bay"}': "0x55 1x5"}, "SourceSilent"),
    ({'recorder_source_silent{source="bay"}': "0x59 1"}, None),
    ({'recorder_trigger_blind{trigger="overcurrent"}': "0 1 " * 31}, "TriggerBlind"),
    ({'recorder_trigger_blind{trigger="overcurrent"}': "0x56 1 0x3"}, None),
    ({"recorder_clock_synchronised": "1x40 0x20"}, "TimeBad"),
    ({"recorder_clock_holdover": "0x40 1x20"}, "TimeBad"),
    ({"recorder_clock_error_seconds": "0+0.001x60"}, "TimeBad"),
    ({"recorder_storage_used_ratio": "0.95x60"}, "DiskFilling"),
    ({"recorder_storage_used_ratio": "0.6+0.001x60"}, "DiskFilling"),
    ({"recorder_storage_used_ratio": "0.99x60", "recorder_storage_overwrites": "1x60"}, None),
    ({"recorder_storage_free_bytes": "1000000x60"}, "DiskNearlyFull"),
    ({"recorder_storage_writable": "1x50 0x10"}, "CannotWrite"),
    ({'recorder_outbox_wait_seconds{output="mqtt"}': "0+60x60"}, "OutboxStuck"),
    ({'recorder_outbox_wait_seconds{output="mqtt"}': "0x50 0+60x10"}, None),
]


def test_each_trouble_fires_its_own_alert_and_no_other(tmp_path):
    def case(changes, alert):
        firing = [{"labels": f'{{alertname="Recorder{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        series = (HEALTHY | changes).items()
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": v.strip()} for name, v in series],
            "promql_expr_test": [{"expr": query, "eval_time": "60m", "exp_samples": firing}],
        }

    tests = {"rule_files": [str(RULES)], "tests": [case(*each) for each in CASES]}
    (path := tmp_path / "tests.yml").write_text(yaml.safe_dump(tests))
    command = [needs.program("promtool"), "test", "rules", path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_readyz_and_the_rules_metrics_follow_a_source_and_the_storage(tmp_path, start):
    sources = {
        "bay": {"type": "replay", "file": "feeder.cff", "loop": True},
        "inbox": {"type": "folder", "path": "inbox"},
        "late": {"type": "raw", "path": "absent", "rate": 4000, "channels": CHANNELS},
    }
    settings = {
        "mqtt": {"url": f"mqtt://127.0.0.1:{free_port()}"},
        "upload": {"url": "copies"},
        "clock": {"accuracy": "1 ms"},
    }
    triggers = {"late": {"channels": "late.*", "above": 1e9}}
    station = served.recorder(
        start, tmp_path, {"token": served.TOKEN}, sources=sources, triggers=triggers, **settings
    )

    def readiness():
        answer = station.ask("/readyz", headers={})
        return answer.status, *answer.json.values()

    def metrics():
        families = text_string_to_metric_families(station.ask("/metrics").body.decode())
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    wait_for(lambda: readiness() == (503, False, 1, 1, True))
    assert station.ask("/healthz").status == 200
    assert station.get("/api/status")["triggers"]["late"]["blind"] == ["late.*"]
    station.record()
    wait_for(lambda: metrics().get(("recorder_outbox_wait_seconds", "mqtt")))
    wait_for(lambda: metrics()["recorder_outbox_wait_seconds", "upload"] == 0)
    found = metrics()
    assert [found["recorder_source_silent", name] for name in sources] == [0, 0, 1]
    assert found["recorder_trigger_blind", "late"] == 1
    assert set(re.findall(r"recorder_\w+", RULES.read_text())) <= {key[0] for key in found}

    del sources["late"]
    web = {"listen": f"127.0.0.1:{station.port}", "token": served.TOKEN}
    served.configure(tmp_path, web, sources=sources, **settings)
    wait_for(lambda: readiness() == (200, True, 0, 0, True))
    (events := tmp_path / "records" / "events").rename(tmp_path / "moved")
    events.touch()
    wait_for(lambda: readiness() == (503, False, 0, 0, False))
    station.process.expect(f"{events}: no event could be written there")
    station.end()
