"""Sources that are converters."""
