"""From the engine's rows to finished files."""
