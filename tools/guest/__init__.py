"""The emulated gateway of `tools/gateway`, and the trials that are run on it."""
