# A converter on a Raspberry Pi, read through Linux Industrial I/O. See docs/adc.md.
station: North Yard
frequency: 50

sources:
  board:
    type: iio
    device: ad7923             # its name, its label, or iio:device0
    trigger: hrtimer           # leave out for a chip that paces itself
    rate: 4000
    # gain: amperes or volts on the line for each volt at the input. This chip reads 0 to 2.5 V,
    # so each signal is centred on 1.25 V, and `offset` takes that off again.
    channels:
      - {input: voltage0, name: IA, unit: A, phase: A, gain: 8000, offset: -10000, ratio: 1200/5}
      - {input: voltage1, name: IB, unit: A, phase: B, gain: 8000, offset: -10000, ratio: 1200/5}
      - {input: voltage2, name: IC, unit: A, phase: C, gain: 8000, offset: -10000, ratio: 1200/5}
      - {input: voltage3, name: VA, unit: V, phase: A, gain: 20000, offset: -25000, ratio: 220/1}

triggers:
  overcurrent:
    channels: board.I[ABC]
    above: 1.5 kA
  saturation:
    channels: board.* clipped
    edge: rising
