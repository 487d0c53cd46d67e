"""A PMU in software: synchrophasors computed from a waveform source, and served as C37.118.2."""
