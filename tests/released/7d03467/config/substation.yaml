# Two merging units on a process bus. docs/configuration.md lists every key.
station: North Yard
device: REC1
company: Acme Power
frequency: 50
timezone: Europe/Prague

storage:
  path: /var/lib/recorder

sources:
  bay1:                          # 9-2LE, with the channels IA IB IC IN VA VB VC VN
    type: sv
    interface: eth1
    sv_id: A1MU0101
  busbar:                        # another dataset, heard on two redundant LANs
    type: sv
    interface: [eth1, eth2]
    sv_id: A1MU0201
    channels:
      - {name: VA, unit: V, phase: A, ratio: 110 kV/100 V}
      - {name: VB, unit: V, phase: B, ratio: 110 kV/100 V}
      - {name: VC, unit: V, phase: C, ratio: 110 kV/100 V}

triggers:
  overcurrent:
    channels: bay1.I[ABC]
    above: 1200 A
    for: 5 ms
  earth fault:
    channels: bay1.IN
    above: 200 A
  undervoltage:
    channels: "*.V[ABC]"
    below: 50 kV
  swing:
    channels: busbar.VA
    measure: frequency
    rate_above: 0.5 Hz/s

record:
  pre: 1 s
  post: 2 s

archive:
  every: 1 h
  trend: 1 s

mqtt:
  url: mqtt://localhost:1883
