"""The source of GOOSE."""
