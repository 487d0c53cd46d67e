"""The commands that explain records: `analyze`, `locate`, `merge`, `plot` and `view`."""
