"""Findings on the broker and the upload."""

from collections.abc import Iterator

from recorder.commissioning.doctor.findings import Facts, Finding, Result, sentence, take_alarms

#: A record that has waited this long is stuck.
_STUCK_S = 600
_WHEN_RUNNING = "Start the recorder, and run this again: it then uses its own `client_id`."


def broker(facts: Facts, alarms: dict[str, str]) -> Iterator[Finding]:
    if mqtt := facts["mqtt"]:
        topics, probe = f"recorder/{mqtt['address']}", facts["probes"]["mqtt"]
        refusals, _ = take_alarms(alarms, "mqtt.refused"), alarms.pop("mqtt", None)
        yield Finding(
            "broker", mqtt["broker"], *_broker(topics, probe, refusals, "running" in facts)
        )
        yield from _backlog("broker", mqtt["broker"], facts, "mqtt")


def _broker(
    topics: str, probe: Facts | None, refusals: list[str], running: bool
) -> tuple[Result, str, str | None]:
    allow = f"Let the recorder's user publish under {topics}/ in the broker's access rules."
    if not probe or not probe.get("connected"):
        message = f"No connection: {sentence(probe['error'] if probe else 'no answer')}"
        remedy = "Check `url`, the user's name and password, the certificates and any firewall."
        if probe and probe.get("code") and probe.get("other_client_id"):
            remedy += f" If the broker goes by the client id: {_WHEN_RUNNING}"
        return "problem", message, remedy
    if refusals:
        return "problem", " ".join(refusals), allow
    if probe["error"]:
        message = f"It takes the login, but refuses {topics}/doctor: {sentence(probe['error'])}"
        if probe.get("other_client_id"):
            return "unknown", f"{message} Could not check with the `client_id`.", _WHEN_RUNNING
        if running:  # its status has passed, so the rules name single topics
            return "unknown", f"{message} Could not check `trigger` and `record`.", allow
        return "problem", message, allow
    if not probe["acknowledges"]:
        message = "It takes the login. Could not check publishing, since it reports no refusal."
        remedy = f"Use MQTT 5 with QoS 1, or subscribe to {topics}/# and run `recorder trigger`."
        return "unknown", message, remedy
    return "ok", f"It takes the login, and a message on {topics}/doctor.", None


def upload(facts: Facts, alarms: dict[str, str]) -> Iterator[Finding]:
    if not (url := facts["upload"]):
        return
    said, probe = " ".join(take_alarms(alarms, "upload")), facts["probes"].get("upload")
    remedy = "Check `url`, the login or key, `known_hosts`, and that the target may be written."
    if url.startswith("file:"):
        remedy = "Mount it, and let the recorder's user write there. The unit needs ReadWritePaths."
    if "upload" not in facts["probes"]:
        yield Finding("upload", url, "unknown", "Could not check it as this user.", "Use sudo.")
    elif not probe or probe["error"]:
        message = f"A test file did not pass: {sentence(probe['error'] if probe else 'no answer')}"
        yield Finding("upload", url, "problem", message, remedy)
    elif said:
        yield Finding("upload", url, "problem", f"A test file passed, but: {said}", remedy)
    elif probe["left"]:
        message = f"A test file passed. The server keeps it: {', '.join(probe['left'])}."
        yield Finding("upload", url, "ok", message)
    else:
        yield Finding("upload", url, "ok", "A test file passed, and was deleted again.")
    yield from _backlog("upload", url, facts, "upload")


def _backlog(check: str, subject: str, facts: Facts, output: str) -> Iterator[Finding]:
    if (waited_s := facts.get("running", {}).get("outbox", {}).get(output, 0)) > _STUCK_S:
        message = f"A record has waited for {waited_s // 60} minutes."
        yield Finding(check, subject, "warning", message, "See whether the backlog shrinks.")
