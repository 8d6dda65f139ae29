"""How stages tell their caller how far they are."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with a task's name, the work done and the work in all, from any thread."""


def silent(task: str, done: float, total: float) -> None:
    """Ignore progress."""
