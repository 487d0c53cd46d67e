"""Failures that the user can mend. Each message names the cause and the remedy."""


class RecorderError(Exception):
    """The job cannot be done."""

    exit_status = 1


class UsageError(RecorderError):
    """The command line or the configuration is wrong."""

    exit_status = 2
