"""Runs the recorder: wires sources, engine, storage and outputs together, and reloads them.

`service` opens the parts, turns the loop and closes them. In each turn `pipeline` polls the
sources, and `routing` gives their blocks to the engine, the archive and the transforms. What the
engine returns goes to the storage and the outputs. `running` restarts a source that fails. `reload`
reads a saved configuration, and `replacement` opens its sources beside the running ones.
`time_offsets` warns of sources whose times disagree, and `systemd` feeds the watchdog. `blind`
decides whether a fault would be recorded, and `examination` answers `recorder doctor`.
"""

from recorder.daemon.service import Daemon

__all__ = ["Daemon"]
