"""Findings on the storage: whether it can be written, how fast, and for how long."""

from collections.abc import Iterator

from recorder.commissioning.doctor.findings import Facts, Finding, Result, sentence, take_alarms

#: The writer must catch up after a pause, and other programs use the disk too.
_SPEED_MARGIN = 2
_SLOW_FLUSH_S = 2.0
_FEWEST_EVENTS, _FEWEST_DAYS = 100, 10
_DAY_S = 86400
_WRITABLE = "Mount or mend the disk, and give the folder to the recorder's user with `chown -R`."
_MORE_ROOM = "Free some space, raise the limits under `storage`, or fit a larger disk."


def judge(facts: Facts, alarms: dict[str, str]) -> Iterator[Finding]:
    path, probe = facts["storage"]["path"], facts["probes"].get("disk")
    is_losing = any(f"storage.{kind}" in alarms for kind in ("lost", "archive", "queue"))
    said = " ".join(take_alarms(alarms, "storage"))
    if "disk" not in facts["probes"]:
        message = "Could not check the disk as this user."
        yield Finding("storage", path, "unknown", message, "Use sudo.")
        return
    error = probe["error"] if probe else "the disk does not answer"
    if error or is_losing or not facts.get("running", {}).get("writable", True):
        message = f"Records cannot be written: {sentence(said or error or 'the disk is full')}"
        yield Finding("storage", path, "problem", message, f"{_WRITABLE} Or free some space.")
    elif said:
        yield Finding("storage", path, "warning", said, "See docs/troubleshooting.md, The disk.")
    elif probe["in_memory"]:
        message = "It is in memory, so a power cut loses every record."
        yield Finding("storage", path, "warning", message, "Put `storage.path` on a disk.")
    else:
        message = "It can be written." if probe["exists"] else "It is made at the first start."
        yield Finding("storage", path, "ok", message)
    if probe and "room_bytes" in probe:
        yield Finding("speed", path, *_speed(facts, probe))
        yield Finding("room", path, *_room(facts, probe))
    else:
        message = "Could not check the disk's speed or room."
        yield Finding("room", path, "unknown", message, "See to the storage first.")


def _speed(facts: Facts, probe: Facts) -> tuple[Result, str, str | None]:
    if (speed := probe["bytes_per_second"]) is None:
        # A recorder that overwrites stays there for good, so this is no failure.
        message = "Could not check the speed: near `min_free`, a test could cost a record."
        return "warning", message, "Set `storage.max_size`, so that some room stays free."
    needed = facts["recorded_bytes_per_second"] + facts["archived_bytes_per_second"]
    flush_ms = probe["slowest_flush"] * 1000
    message = f"The disk takes {_size(speed)} a second, and the slowest flush {flush_ms:.0f} ms."
    remedy = "Fit a faster disk, or archive trends in place of waveforms."
    if needed:
        message += f" During an event the sources heard give {_size(needed)} a second."
    if speed < needed:
        return "problem", message, remedy
    if speed < _SPEED_MARGIN * needed or probe["slowest_flush"] > _SLOW_FLUSH_S:
        return "warning", message, remedy
    if not facts["all_heard"]:
        return (
            "unknown",
            f"{message} Could not check that against all sources.",
            "See to the sources.",
        )
    return "ok", message, None


def _room(facts: Facts, probe: Facts) -> tuple[Result, str, str | None]:
    limits, held, room = facts["storage"], probe["held_bytes"], probe["room_bytes"]
    overwrites = limits["overwrites"]
    if not overwrites:
        room = max(room - sum(held.values()), 0)
    message = f"{_size(probe['free_bytes'])} are free, and the limits leave {_size(room)}."
    if not room or room < facts["event_bytes"]:
        return "problem", f"{message} That holds no event.", _MORE_ROOM
    if not facts["all_heard"]:
        return "unknown", f"{message} Could not check how long that lasts.", "See to the sources."

    def within(kind: str, shared: float) -> float:
        own = limits[f"{kind}_limit_bytes"]
        return float(max(min(shared, own - held[kind] * (not overwrites)) if own else shared, 0))

    holds, short = [], False
    if size := facts["event_bytes"]:
        events = int(within("event", room) / size)
        events = min(events, limits["event_limit_count"] or events)
        holds, short = [f"{events:,} events of {_size(size)}"], events < _FEWEST_EVENTS
    if rate := facts["archived_bytes_per_second"]:
        seconds = within("archive", room - held["event"] * overwrites) / rate
        wanted_s = limits["archive_limit_seconds"]
        days = min(seconds, wanted_s or seconds) / _DAY_S
        holds.append(
            f"{days:,.{0 if days >= 10 else 2}f} days of archive at {_size(rate * _DAY_S)} a day"
        )
        short |= seconds < (wanted_s or _FEWEST_DAYS * _DAY_S)
    if holds:
        then = "the oldest are deleted" if overwrites else "recording stops"
        message += f" That holds {', or '.join(holds)}. Then {then}."
    return ("warning", message, _MORE_ROOM) if short else ("ok", message, None)


def _size(count: float) -> str:
    power = next((n for n in (4, 3, 2, 1) if count >= 0.9995 * 1000**n), 0)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
