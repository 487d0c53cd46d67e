"""A merging unit, whose three channels are a current, the serial number and the publisher."""

import numpy as np

from tests import wire
from tests.simulation import truth
from tests.simulation.link import deliver
from tests.simulation.truth import EPOCH_NS, NEVER, SECOND, Publisher, during, ns

#: A counter that is out by less than this, beyond the host's bound, looks like network delay.
_PLAUSIBLE_DELAY_NS = ns(0.025)
_SYNCH = {"global": 2, "dated": 2, "local": 1, "free": 0}


def settings(source):
    channels = [{"name": name, "unit": "A"} for name in ("IA", "serial", "publisher")]
    rate = {"rate": source.rate} if source.rate_is_given else {}
    return {"type": "sv", "interface": "eth1", "sv_id": source.name, "channels": channels} | rate


def trigger(source, version):
    return {"channels": f"{source.name}.IA", "above": 1200 + version}


def publish(scenario, source, life):
    per_frame, rate = source.samples_per_frame, source.rate
    serials = np.arange(int(scenario.length_s * rate) // per_frame * per_frame)
    taken_ns = np.rint(serials * (SECOND / rate / (1 + source.ppm / 1e6))).astype(np.int64)
    ticks, synch = _clock(scenario, source, life, taken_ns)
    values = truth.current(scenario, source, life, taken_ns)
    sent_ns = taken_ns[per_frame - 1 :: per_frame]
    on = truth.switched_on(scenario, source, life, sent_ns)
    delivery = deliver(scenario, source, life, sent_ns, on)
    frames = _frames(source, life, ticks, synch, [values, serials, 0 * serials + life.number])
    out_ns = (ticks - serials) * SECOND // rate
    believed = synch == 2
    if source.timing != "dated":
        out_ns = (out_ns + SECOND // 2) % SECOND - SECOND // 2
        believed &= abs(out_ns) <= _PLAUSIBLE_DELAY_NS + 2 * abs(
            truth.Host(scenario).error_ns(taken_ns)
        )
    return Publisher(
        life.number,
        taken_ns,
        values,
        delivery.first_ns.repeat(per_frame),
        delivery.in_order.repeat(per_frame),
        taken_ns + out_ns * (synch > 0),
        np.where(believed, 0, NEVER),
        np.where(believed, 0, ns(source.delay_s) + (per_frame - 1) * SECOND // rate),
        [(t, frames[n]) for t, n in zip(delivery.times_ns.tolist(), delivery.frames, strict=True)],
        life.is_twin,
    )


def _clock(scenario, source, life, taken_ns):
    """Return the unit's own time in sample periods, and its smpSynch."""
    usual, rate, serials = _SYNCH[source.timing], source.rate, np.arange(len(taken_ns))
    ticks = serials + (usual != 2) * (life.number * 337 % rate)
    synch = np.full(len(serials), usual)
    for mishap in truth.own_mishaps(scenario, source, life, "step", "unlocked", "restart"):
        if mishap.kind == "step":
            ticks[taken_ns >= ns(mishap.at_s)] += round(mishap.size * rate)
        elif mishap.kind == "unlocked":
            hit = during(taken_ns, mishap)
            ticks[hit] += round(mishap.size * rate)
            synch[hit] = 0
        else:
            until_ns = ns(mishap.end_s + mishap.size) if usual else NEVER
            hit = (taken_ns >= ns(mishap.end_s)) & (taken_ns < until_ns)
            ticks[hit], synch[hit] = np.arange(hit.sum()), 0
    return ticks, synch


def _frames(source, life, ticks, synch, columns):
    """Fill in copies of one frame, since building each would take longer than the whole run."""
    dated, per_frame = source.timing == "dated", source.samples_per_frame
    unit = wire.Unit(source.name, source.rate, dated=dated)
    asdu = unit.asdu(0, bytes(8 * len(columns)))
    asdus = np.tile(np.frombuffer(asdu, np.uint8), (len(ticks), 1))

    def fill(after, form, numbers):
        octets = np.ascontiguousarray(numbers, form).view(np.uint8).reshape(len(ticks), -1)
        start = asdu.index(bytes([after, octets.shape[1]])) + 2
        asdus[:, start : start + octets.shape[1]] = octets

    fill(0x82, ">u2", ticks % source.rate)
    fill(0x85, "u1", synch)
    fill(0x87, ">i4", np.column_stack([each for c in columns for each in (c, 0 * c)]))
    if dated:
        fraction = (ticks % source.rate << 24) // source.rate << 8 | np.where(synch, 0x98, 0x38)
        fill(0x84, ">u4", np.column_stack([EPOCH_NS // SECOND + ticks // source.rate, fraction]))
    head = bytearray(unit.frame([asdu] * per_frame)[: -len(asdu) * per_frame])
    head[11] = life.number  # the last byte of the source address
    head, body, size = bytes(head), asdus.tobytes(), len(asdu) * per_frame
    return [head + body[at : at + size] for at in range(0, len(body), size)]
