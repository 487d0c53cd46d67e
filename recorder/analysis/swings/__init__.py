"""The swing and the frequency event of a phasor record, for `analysis.phasor_summary`."""
