"""The failures that `semi` reports with one message and no traceback."""


class SemiError(Exception):
    """Something went wrong that is neither the user's input nor a finding. Commands exit 4."""


class InputError(SemiError):
    """Bad input or usage. The message names the file, the key or row, and the mend. Commands exit 2."""


class TooLargeError(InputError):
    """The work is past the limit of one attack. Another may still fit."""
