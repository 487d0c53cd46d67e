"""Frames from a process bus, live or from a capture."""
