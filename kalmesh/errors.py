"""Failures that reach the user as one message, with no traceback."""


class KalmeshError(Exception):
    """Something went wrong that the input did not cause."""

    exit_status = 1


class InputError(KalmeshError):
    """Bad input. The message names the file, the place and the cause."""

    exit_status = 2
