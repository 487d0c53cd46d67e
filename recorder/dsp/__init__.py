"""Signal processing on bare arrays."""
