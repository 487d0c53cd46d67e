"""Where on a line a fault lies, from one end or from both."""
