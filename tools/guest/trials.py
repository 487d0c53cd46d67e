"""The trials, in the order in which they run. Each returns what it saw, or raises Failure.

The first line of a trial's docstring is its row in the table.
"""

import json
import math
import re
import time
from collections.abc import Callable

from guest.machine import expect, wait_for
from guest.manual import commands
from guest.site import CONFIG, FAULT_A, STEADY, STORAGE, Json, Site

Trial = Callable[[Site], str]
TRIALS: dict[str, Trial] = {}

_IIO = "/sys/kernel/config/iio"
_PLUG_IN = f"modprobe iio_dummy; mkdir -p {_IIO}/devices/dummy/adc"
_UNPLUG = f"rmdir {_IIO}/devices/dummy/adc; modprobe -r iio_dummy"
_CONVERTER = {
    "type": "iio",
    "device": "adc",
    "trigger": "hrtimer",
    "rate": 200,
    "channels": [
        {"input": "voltage0", "name": "U0", "scale": 1},
        {"input": "voltage1-voltage2", "name": "U1", "scale": 1},
    ],
}
_STREAM = {"type": "sv", "interface": "eth1", "sv_id": "REPLAY"}
_TRIGGERS = {"overcurrent": {"channels": "bay.I[ABC]", "above": "1200 A"}}
#: Another host, at 192.0.2.1, on the cable to `eth3`.
_OTHER_HOST = """[ ! -e /run/netns/other ] || exit 0
ip netns add other; ip link add eth3 type veth peer name eth0 netns other
ip address add 192.0.2.10/24 dev eth3; ip link set eth3 up
ip -n other address add 192.0.2.1/24 dev eth0; ip -n other link set eth0 up"""
_THERE = "systemd-run --collect -p NetworkNamespacePath=/run/netns/other --unit"


def trial(function: Trial) -> Trial:
    TRIALS[function.__name__] = function
    return function


def _alarms(status: Json) -> str:
    return " ".join(status["alarms"])


def _open_record(site: Site) -> str:
    """Start a record that would go on for minutes, and return its id."""
    site.receiving()
    event: str = site.ask("trigger")["id"]
    wait_for(lambda: site.run(f"find {STORAGE}/events -name '*.part'"), "an open record")
    time.sleep(5)
    return event


def _expect_kept(site: Site, before: set[str], event: str) -> Json:
    """See that no file has changed, and return the record that was open."""
    expect(before <= site.digests(), "a record or the configuration has changed")
    records = site.listed()
    unlisted = [f for f in before if ".cff" in f and not any(r["file"] in f for r in records)]
    expect(not unlisted, f"not listed: {unlisted}")
    found = [record for record in records if record["id"] == event]
    expect(found and found[0]["duration"] > 3, f"the open record is {found}")
    site.run(f"recorder validate {STORAGE}/events")
    return found[0]


@trial
def install(site: Site) -> str:
    """`apt install`, with no network and an IIO converter attached."""
    site.run(_PLUG_IN)
    site.install("first")
    expect(not site.run("dpkg --verify comtrade-recorder"), "dpkg finds changed files")
    group = site.run(f"stat -c %G /dev/iio:device0; {_UNPLUG}")
    expect(group == "recorder", f"the converter belongs to {group}")
    completed = site.run(
        ". /usr/share/bash-completion/completions/recorder\n"
        "COMP_WORDS=(recorder disc) COMP_CWORD=1; _recorder recorder; echo $COMPREPLY"
    )
    expect(completed == "discover", f"`disc` is completed as {completed}")
    size = site.run("dpkg-query -Wf '${Installed-Size}' comtrade-recorder")
    return f"{int(size) * 1024 / 1e6:.0f} MB. The udev rule applies at once, and Tab completes"


@trial
def manual(site: Site) -> str:
    """The manual's steps, from `discover` to a record made by hand."""
    site.publish("steady")
    site.follow("Starting")
    site.status_when(lambda status: status["ready"], "the recorder to be ready")
    site.follow("Starting", 1)
    record = wait_for(site.announced, "a record")[0]
    site.run(f"test -f '{STORAGE}/{record['file']}'; systemctl is-enabled recorder")
    return f"The configuration runs as written, and the record is in `{STORAGE}`"


@trial
def fault(site: Site) -> str:
    """A fault of 6,000 A in sampled values on a veth pair."""
    site.start(
        sources={"bay": _STREAM},
        triggers=_TRIGGERS,
        mqtt={"url": "mqtt://127.0.0.1"},
    )
    site.publish("fault")
    message = json.loads(site.run("mosquitto_sub -R -C 1 -W 120 -t 'recorder/+/+/record'"))
    site.run("systemctl stop 'unit-*'")
    peak = site.ranges(message)[0][1]
    expect(abs(peak - FAULT_A * math.sqrt(2)) < 1, f"the peak is {peak} A")
    expect(not message["missing_samples"], f"{message['missing_samples']} samples are missing")
    return f"Announced over MQTT, with a peak of {peak:,.0f} A and no missing sample"


@trial
def root(site: Site) -> str:
    """`sudo recorder run` once, with an archive, and then the service."""
    site.configure(archive={"every": "5 s"})
    site.run(f"rm -rf {STORAGE}/archive")
    site.as_engineer(f"sudo recorder run {CONFIG} --duration 8s")
    expect(site.run(f"find {STORAGE}/archive -name '*.cff'"), "root archived nothing")
    expect(not (others := site.run(f"find {STORAGE} ! -user recorder")), f"root owns {others}")
    site.run(f"chown -R root: {STORAGE}/archive; systemctl start recorder")
    site.status_when(
        lambda s: f"{STORAGE}/archive" in _alarms(s) or "records/archive" in _alarms(s), "an alarm"
    )
    site.record()
    site.run(f"chown -R recorder: {STORAGE}/archive")
    return "Root leaves no file of its own. An archive given to root is an alarm, and events go on"


@trial
def absent(site: Site) -> str:
    """`interface: [eth1, eth2]`, with `eth2` absent at the start."""
    stream = _STREAM | {"interface": ["eth1", "eth2"]}
    site.start(sources={"bay": stream}, triggers=_TRIGGERS, web={})
    answers = site.http_status("/healthz"), site.http_status("/readyz")
    expect(answers == (200, 503), f"with no samples, /healthz and /readyz give {answers}")
    site.publish("steady")
    site.record()
    expect("eth2: no such" in _alarms(site.ask("status")), "no alarm names eth2")
    expect(site.http_status("/readyz") == 200, "/readyz is not 200")
    expect(site.http_status("/static/uPlot.iife.js") == 200, "the page has no charts")
    site.run("systemctl stop unit-unit1; ip link add eth2 type veth peer name unit2")
    site.run("ip link set eth2 up; ip link set unit2 up")
    site.status_when(lambda status: "bay" in status["silent"], "the source to fall silent")
    site.publish("steady", "unit2")
    site.record()
    expect("eth2: no such" not in _alarms(site.ask("status")), "the alarm stays")
    expect("cannot filter" not in site.log(), "the kernel has refused the filter of frames")
    site.run("systemctl stop unit-unit2; ip link delete eth2")
    return "An alarm, and records from `eth1`, then from `eth2`. `/readyz` goes from 503 to 200"


@trial
def iio(site: Site) -> str:
    """The kernel's dummy IIO converter on `trigger: hrtimer`, loaded after the service."""
    site.configure(sources={"bay": _STREAM, "adc": _CONVERTER})
    # The kernel lists the newest module first, so each comes before those that it uses.
    site.run("grep -oE '^(iio|industrialio|kfifo)\\w*' /proc/modules | xargs -r rmmod")
    expect("iio" not in site.run("cat /proc/devices"), "the kernel still has IIO")
    site.run("systemctl start recorder")
    expect('no IIO device "adc"' in _alarms(site.ask("status")), "no alarm names the converter")
    site.run(_PLUG_IN)
    site.receiving("adc")
    time.sleep(3)
    counts = site.ranges(site.record("adc"))
    expect(counts == [(7, 7), (-33, -33)], f"the counts are {counts}")
    site.run(f"systemctl stop recorder; {_UNPLUG}")
    return "An alarm until it appears, and then a record with the driver's counts"


@trial
def secret(site: Site) -> str:
    """`recorder check`, with the page's token in `secrets.env`."""
    token = "a-token-for-the-trial"
    site.configure(web={"token": {"env": "TOKEN"}})
    site.run(f"cd /etc/recorder; echo TOKEN={token} >secrets.env; chmod 600 secrets.env")
    expect("could not see" not in site.as_engineer(f"sudo recorder check {CONFIG}"), "root is told")
    said = site.as_engineer(f"sudo -u recorder recorder check {CONFIG}")
    expect("could not see the secret" in said, f"another user is told: {said}")
    site.run("systemctl start recorder")
    answers = [site.http_status("/metrics", f"Authorization: Bearer {t}") for t in (token, "no")]
    expect(answers == [200, 401], f"the token and a wrong one get {answers}")
    return "It passes for root, and tells others that it could not see it. The service has it"


def _expect_findings(site: Site, user: str, upload: str) -> None:
    """The converter is judged by its time, since the emulated timer misses some scans."""
    doctor = f"sudo -u {user} recorder doctor {CONFIG} --json --timeout 240s || [ $? = 1 ]"
    findings = json.loads(site.as_engineer(doctor))["findings"]
    found = {(each["check"], each["subject"], each["result"]) for each in findings}
    true = {
        ("capture", "eth1", "ok"),
        ("source", "bay", "problem"),
        ("storage", "/etc/recorder/records", "ok"),
        ("broker", "127.0.0.1:1883", "ok"),
        ("upload", "file:///srv/copies", upload),
    }
    expect(true <= found, f"as {user}, it does not find {sorted(true - found)}")
    expect(found & {("time", "adc", "ok"), ("time", "adc", "warning")}, "it reads no converter")


@trial
def doctor(site: Site) -> str:
    """`doctor` and `test-triggers`, with a silent stream and an upload outside the sandbox."""
    site.configure(
        sources={"bay": _STREAM, "adc": _CONVERTER},
        triggers=_TRIGGERS,
        mqtt={"url": "mqtt://127.0.0.1"},
        upload={"url": "/srv/copies"},
    )
    site.run(f"install -d -o recorder /srv/copies; {_PLUG_IN}; systemctl start recorder")
    site.receiving("adc")
    for user in ("recorder", "root"):
        _expect_findings(site, user, upload="problem")
    site.run("systemctl stop recorder")
    _expect_findings(site, "root", upload="ok")
    expect(not (others := site.run(f"find {STORAGE} ! -user recorder")), f"root owns {others}")
    said = site.as_engineer(f"sudo recorder test-triggers {CONFIG} --source bay")
    expect("overcurrent: FIRES" in said, said)
    site.run(_UNPLUG)
    return (
        "Root and `recorder` are told of both. With the service stopped, the doctor cannot see the "
        "sandbox, and finds only the stream. The trigger would fire"
    )


@trial
def mms(site: Site) -> str:
    """The MMS server on port 102, read from another host by the `open61850` client."""
    site.run(_OTHER_HOST)
    site.start(mms={"listen": "192.0.2.10:102", "allow": ["192.0.2.1"]})
    number = site.record()["fault_number"]
    wait_for(lambda: site.run("ss -Hltn sport = :102"), "port 102")
    read = "MmsClient.connect('192.0.2.10', 102, timeout=60).read('REC1DR/RDRE1$ST$FltNum$stVal')"
    said = site.run(
        "ip netns exec other /usr/lib/recorder/bin/python <<'END'\n"
        f"from open61850.mms import MmsClient\nprint({read}.value)\nEND"
    )
    expect(said == str(number), f"FltNum is {said}, and the record's is {number}")
    return "`FltNum` is that of the last record"


def _follow_time_server(site: Site) -> None:
    site.run(_OTHER_HOST)
    lines = "'local stratum 1' allow 'cmdport 0' 'bindcmdaddress /' 'pidfile /run/other.pid'"
    site.run(
        f"systemctl is-active server || {_THERE} server chronyd -d -x {lines}\n"
        "echo 'server 192.0.2.1 iburst minpoll 2 maxpoll 2' >/etc/chrony/sources.d/other.sources\n"
        "systemctl restart chrony"
    )


def _bound_ms(site: Site, monitor: str) -> float:
    def good(status: Json) -> bool:
        return status["clock"]["monitor"] == monitor and (status["clock"]["error"] or 1) < 0.1

    return float(site.status_when(good, f"a bound from {monitor}", 240)["clock"]["error"]) * 1000


@trial
def chrony(site: Site) -> str:
    """chronyd following another host, and then the manual's steps for `chrony_socket`."""
    _follow_time_server(site)
    site.start()
    bound_ms = _bound_ms(site, "chrony")
    site.start(clock={"monitor": "chrony", "chrony_socket": "/run/chrony/chronyd.sock"})
    site.status_when(lambda s: "docs/service.md" in _alarms(s), "an alarm that names the steps")
    site.follow("chrony's socket")
    _bound_ms(site, "chrony")
    site.run("systemctl stop chrony")
    site.status_when(lambda status: status["clock"]["holdover"], "holdover")
    site.run("systemctl start chrony")
    site.status_when(lambda status: not status["clock"]["holdover"], "chronyd's return")
    site.run("systemctl revert chrony recorder")
    return f"A bound of {bound_ms:.1f} ms. The socket works, also after a restart of chronyd"


@trial
def stop(site: Site) -> str:
    """`systemctl stop` while chronyc is running, and a daemon that hangs."""
    _follow_time_server(site)
    site.start(clock="chrony", triggers=_TRIGGERS)
    _bound_ms(site, "chrony")
    before = site.log()
    site.run(
        "until kill -STOP $(pgrep -u recorder -x chronyc) 2>&-; do :; done; systemctl stop recorder"
    )
    said = site.log().removeprefix(before)
    expect(not re.search("WARNING|ERROR|Failed", said), f"the stop says: {said}")
    site.run("systemctl start recorder; systemctl kill --kill-whom=main -s STOP recorder")
    restarts = "systemctl show -P NRestarts recorder; systemctl show -P SubState recorder"
    wait_for(lambda: site.run(restarts).split() == ["1", "running"], "the watchdog", 240)
    site.record()
    return "The stop is quiet. The watchdog restarts the daemon"


@trial
def step(site: Site) -> str:
    """A step of the clock by an hour, with a converter running."""
    site.run(f"systemctl stop chrony; {_PLUG_IN}")
    site.start(sources={"adc": _CONVERTER})
    site.receiving("adc")
    before = site.record("adc")
    site.run("date -s '+1 hour'")
    wait_for(lambda: re.search(r"stepped by \+3(599|600)", site.log()), "the step in the log")
    after = site.record("adc")
    hours = int(after["trigger"][11:13]) - int(before["trigger"][11:13])
    expect(hours % 24 in (1, 2), f"the records are at {before['trigger']} and {after['trigger']}")
    expect(len(site.announced()) == 2, "the step made a record")
    site.run(f"systemctl stop recorder; {_UNPLUG}; date -s '-1 hour'; systemctl start chrony")
    return "It is logged, and the next record has the new time"


@trial
def ptp(site: Site) -> str:
    """ptp4l 3.1 with software stamps, following another host, set up as the manual says."""
    site.run(_OTHER_HOST)
    quick = "--logSyncInterval=-1 --logAnnounceInterval=-1 --announceReceiptTimeout=10"
    # Both hosts read the guest's one clock, so neither steers it, and TAI is said to equal UTC.
    settings = (
        "clockClass 6 clockAccuracy 0x23 offsetScaledLogVariance 0xffff "
        "currentUtcOffset 0 leap61 0 leap59 0 currentUtcOffsetValid 1 ptpTimescale 1 "
        "timeTraceable 1 frequencyTraceable 1 timeSource 0x20"
    )
    follower = "'[global]' 'time_stamping software' 'slaveOnly 1' 'free_running 1'"
    site.run(
        f"{_THERE} master ptp4l -S -i eth0 --free_running=1 --uds_address=/run/master {quick}\n"
        "until [ -S /run/master ]; do sleep 1; done\n"
        f"ip netns exec other pmc -u -b 0 -s /run/master 'SET GRANDMASTER_SETTINGS_NP {settings}'\n"
        f"printf '%s\\n' {follower} >/etc/linuxptp/ptp4l.conf\n"
        "systemctl start ptp4l@eth3"
    )
    site.start(clock="linuxptp")
    site.status_when(lambda s: "not permitted" in _alarms(s), "an alarm about the socket")
    site.follow("linuxptp 3")
    clock = site.status_when(lambda s: s["clock"]["error"], "a bound from ptp4l", 240)["clock"]
    site.run("systemctl stop master ptp4l@eth3")
    expect("class 6" in clock["detail"] and 37 <= clock["error"] < 38, f"the clock is {clock}")
    return "The recorder follows it, and adds the grandmaster's false UTC offset to the bound"


@trial
def power(site: Site) -> str:
    """A power cut during a record."""
    site.start(record={"post": "4 min", "max": "5 min"})
    site.run("systemctl enable recorder; sync")
    before, event = site.digests(), _open_record(site)
    site.cut_power()
    site.boot()
    site.expect_active()
    site.stored(event)
    record = _expect_kept(site, before, event)
    expect(record["cut_short"], "the record does not say that it was cut short")
    return "The service starts at boot, and makes a valid record that says it was cut short"


@trial
def upgrade(site: Site) -> str:
    """An upgrade during a record, to a package built with `--add` of pyalsaaudio."""
    site.start(record={"post": "4 min", "max": "5 min"})
    before, event = site.digests(), _open_record(site)
    site.install("second")
    site.expect_active()
    expect(not site.announced(), "the record was left for the new version to recover")
    _expect_kept(site, before, event)
    return "The record is finished first, the files are unchanged, and the service runs again"


@trial
def alsa(site: Site) -> str:
    """A sine at half of full scale through ALSA's loopback card, loaded after the service."""
    if site.attempt("ls /usr/lib/recorder/lib/*/site-packages/alsaaudio.so")[0]:
        site.install("second")
    card = {"type": "alsa", "device": "hw:CARD=Loopback,DEV=1", "rate": 8000}
    site.start(sources={"bay": _STREAM, "card": card | {"channels": [{"name": "U", "scale": 1}]}})
    wave = (round(16384 * math.sin(2 * math.pi * n / 160)) for n in range(160))
    cycle = b"".join(count.to_bytes(2, "little", signed=True) for count in wave)
    (site.share / "sine.raw").write_bytes(cycle * 50 * 200)
    site.run(
        "cp /share/sine.raw /srv; modprobe snd-aloop; udevadm settle\n"
        "systemd-run --collect --unit unit-sine aplay -D hw:CARD=Loopback,DEV=0 -B 2000000 "
        "-t raw -f S16_LE -r 8000 -c 1 /srv/sine.raw"
    )
    site.receiving("card")
    time.sleep(5)
    counts = site.ranges(site.record("card"))
    expect(counts == [(-16384, 16384)], f"the counts are {counts}")
    return "A record with counts from -16,384 to 16,384"


@trial
def remove(site: Site) -> str:
    """Removal during a record, and then a purge."""
    site.start(record={"post": "4 min", "max": "5 min"})
    before = site.digests()
    _open_record(site)
    site.follow("Removing")
    after = site.digests()
    expect(before < after, "a file has changed, or the open record was not finished")
    site.run("apt-get purge -y comtrade-recorder")
    expect(site.digests() == after, "the purge has changed a file")
    left = site.run(
        "pgrep -au recorder || true\n"
        "find /usr/lib /usr/bin /usr/share /etc/systemd -maxdepth 3 -name '*recorder*'"
    )
    expect(not left, f"left behind: {left}")
    return "The record is finished. Records and configuration stay, and nothing of the program"


@trial
def released(site: Site) -> str:
    """An upgrade during a record, from version 0.1.0 installed as its manual says."""
    site.boot_afresh()
    page = site.images / "released/clone/docs/service.md"
    steps = "".join(commands(page, "From a blank card")).splitlines()
    by_host = re.compile(r"apt install|-m venv|pip install")
    edit = next(n for n, line in enumerate(steps) if "nano" in line)
    settings = {"station": "Old", "frequency": 50, "storage": {"path": STORAGE}}
    settings |= {"sources": {"bay": STEADY}, "record": {"post": "4 min", "max": "5 min"}}
    steps[edit] = f"echo '{json.dumps(settings)}' | sudo tee {CONFIG}"
    steps += [
        "sudo cp systemd/70-recorder.rules /etc/udev/rules.d/",
        "sudo systemctl restart recorder",
    ]
    site.run("mv /srv/released/opt/recorder /opt; cp /share/*.??[gt] /srv")
    site.as_engineer("\n".join(s for s in steps if not by_host.search(s)), "/srv/released/clone")
    site.expect_active("/opt/recorder/bin/recorder")
    before, event = site.digests(), _open_record(site)
    expect(len(before) == 2, "the old version made no record")
    site.install("first")
    site.expect_active()
    site.run(
        "rm -r /opt/recorder; systemctl is-enabled recorder; ! ls /etc/udev/rules.d/*recorder*"
    )
    _expect_kept(site, before, event)
    event = _open_record(site)
    site.run("systemctl stop recorder")
    number = site.stored(event)["fault_number"]
    expect(number == 3, f"the third record has the number {number}")
    return "The package's unit takes over. Both old records are listed, and their numbers go on"
