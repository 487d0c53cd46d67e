# A converter on a Raspberry Pi, read through Linux Industrial I/O. See docs/adc.md.
station: North Yard
frequency: 50

sources:
  board:
    type: iio
    device: ad7606-8           # its name, its label, or iio:device0
    trigger: hrtimer           # leave out for a chip that paces itself
    rate: 4000
    channels:                  # gain: amperes or volts on the line for each volt at the input
      - {input: voltage0, name: IA, unit: A, phase: A, gain: 2400, ratio: 1200/5}
      - {input: voltage1, name: IB, unit: A, phase: B, gain: 2400, ratio: 1200/5}
      - {input: voltage2, name: IC, unit: A, phase: C, gain: 2400, ratio: 1200/5}
      - {input: voltage3, name: VA, unit: V, phase: A, gain: 4400, ratio: 22 kV/100 V}

triggers:
  overcurrent:
    channels: board.I[ABC]
    above: 1.5 kA
  saturation:
    channels: board.* clipped
    edge: rising
