"""The sections of the configuration file, each in the module of its name."""
