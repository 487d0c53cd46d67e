"""The summary of a phasor record: its swing, and its frequency event. `describe` is the way in."""
