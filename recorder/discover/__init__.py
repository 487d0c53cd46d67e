"""Finds the streams on a bus, in a capture or in an SCL file, and writes a configuration."""
