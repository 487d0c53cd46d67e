"""A record sent out as sampled values, to test a relay or another recorder."""
