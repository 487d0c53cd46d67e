# Samples that a simulator writes to a file or a FIFO, with times of its own. See docs/adc.md.
station: Test Bench
frequency: 50

sources:
  simulator:
    type: raw
    path: samples.bin          # or url: tcp://127.0.0.1:5000
    format: int16
    rate: 10000
    start: 2026-01-01T00:00:00Z    # leave out for a sender that keeps real time
    simulated: true
    channels:                  # scale: the size of one count
      - {name: IA, unit: A, phase: A, scale: 0.5}
      - {name: VA, unit: V, phase: A, scale: 4}

triggers:
  overcurrent:
    channels: simulator.IA
    above: 1200 A
