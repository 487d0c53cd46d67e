"""The page and its HTTP API. `listener` and `link` are all that the daemon's own process loads."""
