"""Tables of membership scores that were computed elsewhere."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from semi_cli.bounds.scores import Scores
from semi_cli.errors import InputError
from semi_cli.files.formats import read_table
from semi_cli.files.table import Table

MEMBER_KEYS = ("member", "members", "membership", "is_member")
_SCORE_KEYS = ("score", "scores")


def read_scores(path: Path | str, lower_is_member: bool = False) -> Scores:
    """The columns `score`, `member` and optional `calibration`, in the file's order.

    Higher scores mean member in the result, so `lower_is_member` negates them. Infinite scores are kept.
    A missing or NaN score, or a table with one class, raises `InputError`.
    """
    table = read_table(path, (*MEMBER_KEYS, *_SCORE_KEYS))
    score_column, member_column = table.require(*_SCORE_KEYS), table.require(*MEMBER_KEYS)
    score = table.numbers([score_column], allow_infinite=True)[:, 0]
    member, calibration = table.membership(member_column), calibration_rows(table)
    try:
        return Scores(-score if lower_is_member else score, member, calibration)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def calibration_rows(table: Table) -> NDArray[np.bool_]:
    """The column `calibration`, or all false if there is none."""
    column = table.optional("calibration", "is_calibration")
    return np.zeros(table.rows, np.bool_) if column is None else table.flags(column)
