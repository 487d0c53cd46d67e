"""A PMU that sends by UDP unasked: a voltage, and the serial number and publisher as analogs."""

import struct
from binascii import crc_hqx

import numpy as np

from tests import pmu_wire
from tests.simulation import truth
from tests.simulation.link import deliver
from tests.simulation.truth import EPOCH_NS, NEVER, SECOND, Publisher, during, ns

_IDCODE = 7
_SYNC_LOST = 0x2000


def port(source):
    return 4700 + int(source.name[-1])


def settings(source):
    return {"type": "pmu", "listen": f"udp://127.0.0.1:{port(source)}", "idcode": _IDCODE}


def trigger(source, version):
    return {"channels": f"{source.name}.VA", "below": 50_000 + version}


def publish(scenario, source, life):
    serials = np.arange(int(scenario.length_s * source.rate))
    taken_ns = serials * SECOND // source.rate
    stated_ns, admitted_ns = taken_ns.copy(), np.zeros(len(serials), np.int64)
    stat, quality = np.zeros((2, len(serials)), int)
    for mishap in truth.own_mishaps(scenario, source, life, "step", "unlocked", "restart"):
        if mishap.kind == "step":
            # It reports at whole periods of its own clock, wherever that is set.
            periods = round(mishap.size * source.rate)
            stated_ns[taken_ns >= ns(mishap.at_s)] += periods * SECOND // source.rate
            continue
        if mishap.kind == "restart":
            hit = (taken_ns >= ns(mishap.end_s)) & (taken_ns < ns(mishap.end_s + mishap.size))
            out_ns, code = -3 * SECOND, 0xF
        else:
            hit, out_ns = during(taken_ns, mishap), ns(mishap.size)
            code = len(str(abs(out_ns))) + 1
        hit &= admitted_ns == 0
        whole_ns = round(out_ns * source.rate / SECOND) * SECOND // source.rate
        stated_ns[hit] += whole_ns
        taken_ns[hit] -= out_ns - whole_ns
        admitted_ns[hit] = NEVER if code == 0xF else 10 ** (code - 1)
        # A concentrator sends its own time quality, and only PMU_TQ tells of the PMU's.
        stat[hit] = min(code - 2, 7) << 6 | _SYNC_LOST * (source.timing == "direct")
        quality[hit] = code * (source.timing == "direct")
    values = np.where(truth.faulted(scenario, source, life, taken_ns), 20_000, 63_500)
    on = truth.switched_on(scenario, source, life, taken_ns)
    delivery = deliver(scenario, source, life, taken_ns, on)
    station = pmu_wire.Station(source.name, phasors=("VA",), analogs=("serial", "publisher"))
    described = pmu_wire.Pmu(_IDCODE, source.rate, [station]).cfg2()
    frames, described_ns = [], -NEVER
    for time_ns, n in zip(delivery.times_ns.tolist(), delivery.frames.tolist(), strict=True):
        if time_ns - described_ns >= SECOND // 2:
            frames.append((described_ns := time_ns, described))
        soc, fraction_ns = divmod(EPOCH_NS + int(stated_ns[n]), SECOND)
        head = (0xAA01, 44, _IDCODE, soc, int(quality[n]) << 24 | fraction_ns // 1000, stat[n])
        data = struct.pack(">3H2IH6fH", *head, values[n], 0, 50, 0, n, life.number, 0)
        frames.append((time_ns, data + crc_hqx(data, 0xFFFF).to_bytes(2)))
    return Publisher(
        life.number,
        taken_ns,
        values,
        delivery.first_ns,
        delivery.in_order,
        stated_ns,
        admitted_ns,
        0 * serials,
        frames,
        life.is_twin,
    )
