"""What happened in a finished record: whether there is a fault, of what type, when and where.

`summary.summarize` is the way in, and `report` holds its result. The steps, in order:

1. `circuits` finds the three-phase sets among the channels.
2. `waves` tracks each set's fundamental, one cycle at a time, at the system's frequency.
3. `search` goes through the record, and looks for a fault in three ways:

   - `events` finds where a current rises or a voltage sags abruptly. `choice` picks the circuit
     that shows it, `edges` times it to the sample, and `fitting` gives the phasors before and
     during it. `selection` gives the type from their difference, `faults` follows the fault as it
     spreads, and `verdict` tells it from switching, inrush and the like.
   - `unbalance` finds a fault that grows slowly or is already on at the first sample.
   - `residuals` finds an earth fault from 3U0, where there are no phase voltages.

4. Where none is found, `no_fault` says why there is none, or why that cannot be told.
5. `location` gives the distance on one of the `lines`, and `protection` what the relay and the
   breaker did.

A record of phasors takes another way: `phasor_summary` gives its swing and its frequency event.
`two_ends` locates a fault from two records, and `merge` puts records on one time axis.

`plots` draws a record with its summary. Times are seconds from the first sample, phasors are
primary RMS values, and arrays have a row for each of the phases A, B and C.
"""
