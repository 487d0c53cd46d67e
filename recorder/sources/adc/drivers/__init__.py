"""The drivers of converters."""
