"""The present state of the running recorder: its signals, triggers and metrics."""
