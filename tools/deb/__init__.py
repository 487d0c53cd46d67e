"""What `tools/package` builds the Debian package with."""
