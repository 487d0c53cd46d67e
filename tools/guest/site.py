"""What the trials do with the recorder in the guest, and the signals that they give it."""

import json
import math
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deb.build import ROOT

from guest.machine import Machine, expect, wait_for
from guest.manual import commands

Json = dict[str, Any]

CONFIG, STORAGE = "/etc/recorder/site.yaml", "/var/lib/recorder"
LOAD_A, FAULT_A = 400, 6000
#: A source that is always live, and costs the emulator little.
STEADY = {"type": "replay", "file": "/srv/slow.cfg", "loop": True}


def write_feeder(cfg: Path, rate_hz: int, seconds: int, fault_at_s: int | None = None) -> None:
    """Write an ASCII record of a loaded feeder, with a fault of 0.1 s from phase A to earth."""
    lines = ["Feeder,Model,1999", "6,6A,0D"]
    for n, (kind, phase) in enumerate(((k, p) for k in "IV" for p in "ABC"), 1):
        unit, scale = ("A", 0.5) if kind == "I" else ("V", 4)
        lines.append(f"{n},{kind}{phase},{phase},,{unit},{scale},0,0,-32767,32767,1,1,P")
    start = "01/01/2026,00:00:00.000000"
    lines += ["50", "1", f"{rate_hz},{rate_hz * seconds}", start, start, "ASCII", "1"]
    rows = []
    for n in range(rate_hz * seconds):
        t = n / rate_hz
        faulted = fault_at_s is not None and fault_at_s <= t < fault_at_s + 0.1
        counts = [(FAULT_A if faulted else LOAD_A) / 0.5, LOAD_A / 0.5, LOAD_A / 0.5]
        counts += [63500 / 4] * 3
        waves = (math.sqrt(2) * math.sin(2 * math.pi * (50 * t - k / 3)) for k in range(6))
        values = (round(rms * wave) for rms, wave in zip(counts, waves, strict=True))
        rows.append(",".join(map(str, (n + 1, round(t * 1e6), *values))))
    cfg.write_text("\r\n".join([*lines, ""]))
    cfg.with_suffix(".dat").write_text("\r\n".join([*rows, ""]))


class Site(Machine):
    def as_engineer(self, script: str, folder: str = "~", seconds: int = 900) -> str:
        """Run a script as an ordinary user who may use sudo."""
        script = f"set -e -o pipefail; cd {folder}\n{script}"
        return self.run(f"runuser -l engineer -c {shlex.quote(script)}", seconds)

    def follow(self, heading: str, block: int = 0) -> str:
        """Run a block of commands from the manual, as printed."""
        return self.as_engineer(commands(ROOT / "docs/service.md", heading)[block])

    def install(self, package: str) -> str:
        """Put one of the packages in the user's folder, and install it as the manual says."""
        self.run(f"cd ~engineer; rm -f *.deb; cp /share/{package}/*.deb .; cp /share/*.??[gt] /srv")
        return self.follow("Installing")

    def configure(self, **sections: object) -> None:
        """Stop the service and the merging unit, and write a configuration."""
        settings = {"station": "Trial", "frequency": 50, "sources": {"bay": STEADY}} | sections
        self.run(
            "systemctl stop recorder 'unit-*'; : >/etc/recorder/secrets.env\n"
            f"echo {shlex.quote(json.dumps(settings))} >{CONFIG}"
        )

    def start(self, **sections: object) -> None:
        self.configure(**sections)
        self.run("systemctl start recorder")

    def publish(self, record: str, port: str = "unit1") -> None:
        """Play a record as a merging unit does, with 8 samples in a frame to spare the emulator."""
        replay = f"recorder replay /srv/{record}.cfg --interface {port} --loop --asdus 8"
        self.run(f"systemd-run --collect --unit unit-{port} {replay} --no-simulation")
        sent = f"cat /sys/class/net/{port}/statistics/tx_packets"
        before = int(self.run(sent))
        wait_for(lambda: int(self.run(sent)) > before + 200, "the merging unit")

    def ask(self, request: str) -> Json:
        """Use the daemon's socket, since the command takes many seconds to start here."""
        answer: Json = json.loads(
            self.run(f"socat -t 30 - UNIX:{STORAGE}/control.sock <<<{request}")
        )
        return answer

    def status_when(self, holds: Callable[[Json], object], what: str, seconds: int = 120) -> Json:
        return wait_for(lambda: s if holds(s := self.ask("status")) else None, what, seconds)

    def receiving(self, source: str = "bay") -> Json:
        def receives(status: Json) -> bool:
            return bool(status["sources"][source]["state"] == "receiving")

        return self.status_when(receives, f"samples from {source}")

    def log(self) -> str:
        """Return what the service has logged since it was last started."""
        return self.run(
            'journalctl -o cat -u recorder --after-cursor "$(journalctl -u recorder -n 1 '
            "-g '^Starting recorder' -o export --output-fields=__CURSOR | sed -n s/^__CURSOR=//p)\""
        )

    def announced(self) -> list[Json]:
        """Return the message of each event's file in that log."""
        messages = (line[line.index("{") :] for line in self.log().splitlines() if '"file"' in line)
        return [each for each in map(json.loads, messages) if each.get("kind") == "event"]

    def stored(self, event: str, source: str = "bay") -> Json:
        def found() -> Json | None:
            own = (m for m in self.announced() if m["id"] == event and source in m["sources"])
            return next(own, None)

        return wait_for(found, f"the record of {source}")

    def record(self, source: str = "bay") -> Json:
        """Trigger, and return the message of the record."""
        self.receiving(source)
        return self.stored(self.ask("trigger")["id"], source)

    def ranges(self, record: Json) -> list[tuple[float, float]]:
        """Return the least and the greatest value of each channel in a record."""
        file = shlex.quote(f"{STORAGE}/{record['file']}")
        analog = json.loads(self.run(f"recorder info --json {file} 2>/dev/null"))["analog"]
        return [(channel["min"], channel["max"]) for channel in analog]

    def listed(self) -> list[Json]:
        records: list[Json] = json.loads(self.run(f"recorder list {CONFIG} --json 2>/dev/null"))
        return records

    def digests(self) -> set[str]:
        """Return a line for the configuration and for each record, with its checksum."""
        found = self.run(
            f"find {CONFIG} {STORAGE} -regex '.*\\.\\(cff\\|yaml\\)' -exec md5sum {{}} +"
        )
        return set(found.splitlines())

    def expect_active(self, program: str = "/usr/bin/recorder") -> None:
        running = self.run(
            "systemctl is-active recorder; ps -o args= $(systemctl show -P MainPID recorder)"
        )
        expect(f" {program} run" in running, f"the service runs {running}")

    def http_status(self, path: str, header: str = "Accept: */*") -> int:
        request = f"GET {path} HTTP/1.0\\r\\nHost: 127.0.0.1:8061\\r\\n{header}\\r\\n\\r\\n"
        script = f"printf '{request}' | socat -t 30 - TCP:127.0.0.1:8061,shut-none | sed -n 1p"
        answer = wait_for(lambda: self.run(script), "the web server", 240)
        return int(answer.split()[1])
