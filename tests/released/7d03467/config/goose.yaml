# A bay's waveforms, with its trip and breaker signals in the same record. See docs/goose.md.
station: North Yard
frequency: 50

sources:
  bay1:
    type: sv
    interface: eth1
    sv_id: A1MU0101
  relay:                         # unnamed: its values are D1, D2 and so on
    type: goose
    interface: eth1
    gocb_ref: IED1LD0/LLN0$GO$gcb1
  breaker:                       # or `scl: yard.scd` in place of conf_rev and channels
    type: goose
    interface: [eth1, eth2]
    gocb_ref: BCU1CTRL/LLN0$GO$position
    conf_rev: 1
    channels:
      - {name: Q0, type: position}
      - {name: Q0, type: quality}
      - {name: SF6 low, type: boolean}
      - {name: SF6, type: number, unit: bar, scale: 0.01}

triggers:
  overcurrent:
    channels: bay1.I[ABC]
    above: 1200 A
  trip:
    channels: relay.*
    edge: rising
  breaker opens:
    channels: breaker.Q0 open
    edge: rising
  relay lost:
    channels: relay.expired
    edge: rising
