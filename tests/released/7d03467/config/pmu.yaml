# Two PMUs, archived without a break, with event records of disturbances. See docs/pmu.md.
station: North Yard
frequency: 50

sources:
  north:
    type: pmu
    url: tcp://192.0.2.10:4712
    idcode: 60
  south:                       # sends by UDP without being asked
    type: pmu
    listen: udp://0.0.0.0:4713
    idcode: 61

triggers:
  underfrequency:
    channels: "*.Frequency"
    below: 49.8 Hz
    for: 100 ms
  rocof:
    channels: "*.Frequency"
    rate_above: 0.5 Hz/s
    window: 500 ms
  undervoltage:
    channels: "*.V[ABC]"
    below: 57 kV
  pmu_trigger:                 # the trigger bit of STAT
    channels: "*.PMUTR"
    edge: rising
  separation:
    channels: north.VA
    reference: south.VA
    above: 30 deg
    least_magnitude: 10 kV

record:
  pre: 10 s
  post: 50 s
  max: 5 min

archive:
  sources: [north, south]
  every: 10 min
