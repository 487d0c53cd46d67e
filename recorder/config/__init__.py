"""The configuration file: its model, and loading it with errors that name the line and the key."""
