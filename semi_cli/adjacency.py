"""Which pairs of data sets a privacy guarantee compares."""

from enum import StrEnum


class Adjacency(StrEnum):
    """Neighbouring data sets differ by one record added or removed, or by one record replaced."""

    ADD_REMOVE = "add-remove"
    REPLACE = "replace"
