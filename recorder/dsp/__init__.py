"""Signal processing on bare arrays: one estimator for each quantity, for all who need it.

Samples lie along the last axis, and any axes before it are channels. NaN is a missing sample on
the way in, and an undefined value on the way out. Phasors are RMS. `resample` alone takes a row
for each sample, as a record holds them.

| Quantity        | Over one window             | At every sample, from earlier samples alone |
|-----------------|-----------------------------|---------------------------------------------|
| Phasor          | `phasor.fit_sine`           | `tracking.TrackedWave.phasor`               |
| Frequency       | `frequency.window_frequency`| `frequency.sliding_frequency`               |
| RMS             | `rms.window_rms`            | `rms.sliding_rms`                           |
| Harmonics       | `harmonics.window_harmonics`| `tracking.TrackedWave.harmonic`             |

`circuit` has sequence components, power and impedance from phasors. `ranges` has cheap limits of
the sliding RMS and frequency. `synchrophasor` has a PMU's estimates, which are centred on their
instant. The package imports nothing else of the project.
"""
