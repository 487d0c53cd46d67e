"""Where on a line a fault lies, as seen from one end. `one_end` is the way in."""
