"""The time scale, leap seconds and zones, and how far the host's clock can be trusted."""
