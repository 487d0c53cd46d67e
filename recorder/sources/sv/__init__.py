"""The source of sampled values."""
