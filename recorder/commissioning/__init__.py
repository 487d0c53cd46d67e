"""Checks a site before the first fault does, with the daemon's own parts.

`doctor` looks at the host, the sources and the outputs. `trial` plays a fault through the triggers.
"""
