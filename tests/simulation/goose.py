"""A relay, whose states hold a trip signal, the serial number and the publisher."""

import numpy as np

from tests import goose_wire
from tests.simulation import truth
from tests.simulation.link import deliver
from tests.simulation.truth import EPOCH_NS, NEVER, Publisher, during, ns

#: The state changes this often besides, so that a window's ends can be told from its states.
_CHANGE_S = 0.37
_REPEATS_MS = (0, 4, 12, 28, 60, 124, 252)
_LIVES_MS = 500
_LOCKED, _NOT_SYNCHRONISED = 0x0A, 0x2A


def settings(source):
    channels = [{"name": "trip", "type": "boolean"}]
    channels += [{"name": name, "type": "number"} for name in ("serial", "publisher")]
    return {"type": "goose", "interface": "eth1", "gocb_ref": source.name, "channels": channels}


def trigger(source, version):
    return {"channels": f"{source.name}.trip", "edge": "rising", "for": f"{version} us"}


def publish(scenario, source, life):
    restarts_ns = [ns(m.end_s) for m in truth.own_mishaps(scenario, source, life, "restart")]
    taken_ns = _changes_ns(scenario, source, [life.from_ns, *restarts_ns])
    values = truth.faulted(scenario, source, life, taken_ns)
    stated_ns, locked = taken_ns.copy(), np.full(len(taken_ns), source.timing == "stamp")
    stated_ns += ns(0.25) * ~locked
    for mishap in truth.own_mishaps(scenario, source, life, "step", "unlocked"):
        hit = during(taken_ns, mishap) if mishap.for_s else taken_ns >= ns(mishap.at_s)
        stated_ns += hit * ns(mishap.size)
        locked &= ~hit | (mishap.kind == "step")
    sent_ns = taken_ns[:, None] + np.array(_REPEATS_MS) * 10**6
    states, repeats = np.nonzero(sent_ns < np.append(taken_ns[1:], NEVER)[:, None])
    sent_ns = sent_ns[states, repeats]
    on = truth.switched_on(scenario, source, life, sent_ns)
    delivery = deliver(scenario, source, life, sent_ns, on)
    relay, frames = goose_wire.Relay(source.name), []
    for time_ns, n in zip(delivery.times_ns.tolist(), delivery.frames, strict=True):
        state = int(states[n])
        boot_ns = max(t for t in (life.from_ns, *restarts_ns) if t <= taken_ns[state])
        relay.st_num = state - int(taken_ns.searchsorted(boot_ns)) + 1
        relay.time_quality = _LOCKED if locked[state] else _NOT_SYNCHRONISED
        dataset = [bool(values[state]), state, life.number]
        frame = relay.frame(dataset, EPOCH_NS + int(stated_ns[state]), int(repeats[n]), _LIVES_MS)
        frames.append((time_ns, frame[:11] + bytes([life.number]) + frame[12:]))
    arrival_ns = np.full(len(taken_ns), NEVER)
    np.minimum.at(arrival_ns, states, delivery.first_ns)
    # A state that comes after a newer one is stale.
    in_order = arrival_ns <= np.minimum.accumulate(arrival_ns[::-1])[::-1]
    return Publisher(
        life.number,
        taken_ns,
        values.astype(int),
        arrival_ns,
        in_order & (arrival_ns < NEVER),
        stated_ns,
        np.where(locked, 0, NEVER),
        np.where(locked, 0, arrival_ns - taken_ns),
        frames,
        life.is_twin,
    )


def _changes_ns(scenario, source, boots_ns):
    faults = [fault for fault in scenario.faults if fault.source == source.name]
    events_ns = [*boots_ns, *(ns(t) for f in faults for t in (f.at_s, f.at_s + f.for_s))]
    others_ns = range(0, ns(scenario.length_s), ns(_CHANGE_S))
    apart_ns = [t for t in others_ns if all(abs(t - each) > ns(0.01) for each in events_ns)]
    return np.unique([*events_ns, *apart_ns])
