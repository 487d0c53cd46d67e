"""Findings on interfaces, sources, time and triggers. Each takes the alarms that it explains."""

from collections.abc import Iterator

from recorder.commissioning.doctor.findings import Facts, Finding, Result, sentence, take_alarms
from recorder.commissioning.wording import some
from recorder.comtrade.errors import counted
from recorder.core import SECOND
from recorder.core.quality import CLOCK_FAULT, describe, tmq_code

_NO_STREAM = "Check the device, the cable and the source's keys, as docs/troubleshooting.md says."
_LOST_FRAMES = "Check the cable, the switch port and the network card."
_LOST_ON_THE_WAY = (
    "Check the device and its link. For a converter, lower `rate` or the host's load."
)
_OVERLOAD = "Stop other work on this host, record fewer streams, or use cheaper measures."
_GET_TIME = "Give this host chrony with a server, or linuxptp. See docs/time.md."


def _interfaces(facts: Facts) -> list[str]:
    return list(dict.fromkeys(n for each in facts["sources"].values() for n in each["interfaces"]))


def interfaces(
    before: Facts,
    after: Facts,
    seconds: float,
    alarms: dict[str, str],
) -> Iterator[Finding]:
    for name in _interfaces(after):
        link, _ = alarms.pop(f"link.{name}", None), alarms.pop(f"drops.{name}", None)
        if now := after["interfaces"].get(name):
            yield Finding("capture", name, "ok", "Capturing is permitted.")
        if link or not now:
            message = link or f"{name} is not open."
            remedy = "Connect it and bring it up, or correct `interface`."
            yield Finding("interface", name, "problem", message, remedy)
        else:
            then = before["interfaces"].get(name, now)
            yield Finding("interface", name, *_traffic(name, then, now, seconds))


def _traffic(name: str, then: Facts, now: Facts, seconds: float) -> tuple[Result, str, str | None]:
    frames, dropped = (now[key] - then[key] for key in ("frames", "dropped"))
    card, card_then, during = now["card_errors"], then["card_errors"], f"in {seconds:.0f} s"
    if dropped:
        return "problem", f"The kernel dropped {counted(dropped, 'frame')} {during}.", _OVERLOAD
    if card is not None and card_then is not None and card > card_then:
        lost = counted(card - card_then, "frame")
        return "problem", f"The network card lost {lost} {during}.", _LOST_FRAMES
    if now["has_link"] == 0:
        return "problem", "It has no link.", "Check the cable, and the switch port."
    if not now["frames"]:
        remedy = "Check the cable, and the switch's VLANs and multicast filters."
        return "problem", "None of the streams has arrived on it.", remedy
    if now["dropped"]:
        earlier = counted(now["dropped"], "frame")
        return "warning", f"The kernel has dropped {earlier} earlier in this run.", _OVERLOAD
    heard = f"{counted(frames, 'frame')} came {during}, and the kernel dropped none."
    if card is None:
        remedy = f"See `ip -s link show {name}` where the recorder runs."
        return "unknown", f"{heard} Could not read the card's own counts.", remedy
    if card:
        return "warning", f"{heard} The card has lost {card} since it came up.", _LOST_FRAMES
    return "ok", heard, None


def sources(
    before: Facts, after: Facts, seconds: float, alarms: dict[str, str]
) -> Iterator[Finding]:
    for name, now in after["sources"].items():
        is_broken = any(f"{name}.{kind}" in alarms for kind in ("dataset", "hung", "device"))
        own = [text.removeprefix(f"{name}: ") for text in take_alarms(alarms, name)]
        said, lost = " ".join(own), now["lost"] - before["sources"].get(name, now)["lost"]
        rate = f", at {now['rate']:.6g} samples a second" if now["rate"] else ""
        on_loss = _LOST_FRAMES if now["interfaces"] else _LOST_ON_THE_WAY
        result: Result = "problem"
        if now["state"] == "ended" and now["frames"] and not own:
            result, message, remedy = "ok", "Its input was read to the end.", None
        elif now["silent"]:
            message, remedy = f"It delivers nothing. {said}", _NO_STREAM
        elif lost > 0:
            message = f"Its count `lost` rose by {lost} in {seconds:.0f} s. {said}"
            remedy = on_loss
        elif own:
            result = "problem" if is_broken else "warning"
            message, remedy = said, "Search docs/troubleshooting.md for these words."
        elif now["lost"]:
            result, remedy = "warning", on_loss
            message = f"It delivers{rate}, but `lost` is {now['lost']} from earlier in this run."
        else:
            does = "waits for files" if now["idles"] else f"delivers{rate}, and has lost nothing"
            result, message, remedy = "ok", f"It {does}.", None
        yield Finding("source", name, result, message.strip(), remedy)


def times(facts: Facts, alarms: dict[str, str]) -> Iterator[Finding]:
    clock, alarm = facts["clock"], take_alarms(alarms, "clock")
    about = ": ".join(filter(None, (clock["monitor"], clock["detail"])))
    if clock["error"] is None:
        message = f"Nothing bounds the error of the host's clock ({about})."
        yield Finding("clock", "", "warning", message, _GET_TIME)
    elif clock["monitor"] == "fixed":
        message = f"Could not check the stated accuracy of {_duration(clock['error'])}."
        yield Finding("clock", "", "warning", message, "Remove `accuracy` to have it measured.")
    else:
        code = tmq_code(round(clock["error"] * SECOND))
        message = f"The host's clock is within {_duration(clock['error'])} of UTC ({about})."
        if alarm or clock["holdover"] or code == CLOCK_FAULT:
            yield Finding("clock", "", "warning", message, "Check the time daemon and its source.")
        else:
            yield Finding("clock", "", "ok", message)
    for name, source in facts["sources"].items():
        if (code := source["tmq_code"]) is None or (
            source["silent"] and source["state"] != "ended"
        ):
            if not source["idles"]:
                message = "Could not check its tmq_code without samples."
                yield Finding("time", name, "unknown", message, "See to the source first.")
            continue
        message = f"Its records get tmq_code {code:X}, {describe(code)} ({source['time_basis']})."
        if code == CLOCK_FAULT:
            remedy = "Synchronise the clock that is named. See docs/troubleshooting.md."
            yield Finding("time", name, "warning", message, remedy)
        else:
            yield Finding("time", name, "ok", message)


def _duration(seconds: float) -> str:
    unit, size = next((u for u in (("s", 1), ("ms", 1e-3)) if seconds >= u[1]), ("us", 1e-6))
    return f"{seconds / size:.3g} {unit}"


def triggers(facts: Facts, alarms: dict[str, str]) -> Iterator[Finding]:
    take_alarms(alarms, "blind")
    found = []
    for name, each in facts["triggers"].items():
        said = " ".join(map(sentence, take_alarms(alarms, f"triggers.{name}")))
        blind = [c for c in each["blind"] if facts["all_heard"] or _is_heard(c, facts)]
        if blind:
            message = f"It is blind on {some(blind)}. {said}".strip()
            remedy = "Correct its channels, or see why their samples are missing or invalid."
            found.append(Finding("trigger", name, "problem", message, remedy))
        elif each["true_from_start"]:
            message = f"It is true already on {some(each['true_from_start'])}, so cannot fire."
            remedy = "Set it clear of the normal level, unless the line is out of service."
            found.append(Finding("trigger", name, "warning", message, remedy))
        elif said:
            found.append(Finding("trigger", name, "warning", said, "Correct its keys."))
    yield from found
    if not facts["records_events"]:
        result: Result = "warning" if facts["archived"] else "problem"
        message = "No trigger would make a record of a fault."
        yield Finding("trigger", "", result, message, "Add one under `triggers`.")
    elif not facts["all_heard"]:
        message = "Could not check the triggers of sources that are not heard."
        yield Finding("trigger", "", "unknown", message, "See to the sources first.")
    elif not found:
        yield Finding("trigger", "", "ok", "No trigger is blind, or true already.")


def _is_heard(channel: str, facts: Facts) -> bool:
    source = facts["sources"].get(channel.partition(".")[0])
    return bool(source and not source["silent"])
