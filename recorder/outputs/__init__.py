"""Telling others what was recorded."""
