"""Wires the parts together, and does nothing else."""

from recorder.daemon.service import Daemon

__all__ = ["Daemon"]
