"""The two ways in which a run ends badly, and the one in which a step does."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class CaseError(ValueError):
    """Bad input. `key` is the dotted case key at fault, or "" where there is none. Exit status 2."""

    def __init__(self, reason: str, key: str = "") -> None:
        super().__init__(f"{key}: {reason}" if key else reason)
        self.reason = reason
        self.key = key


class SolveError(RuntimeError):
    """The computation failed. The message names the cause and the remedy. Exit status 1.

    `solution` is what `ghostfem.solve` had computed until then, or None.
    """

    solution: Any = None


class StepError(Exception):
    """One attempt at a step failed, for the reason given. A shorter one may succeed, so this never reaches a user."""


class LawError(StepError, SolveError):
    """A law has no admissible value in some state. A shorter step may avoid it; outside a step the run fails."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key = key
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.key} {self.reason}"


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Puts this key before that of any CaseError."""
    try:
        yield
    except CaseError as error:
        raise CaseError(error.reason, ".".join(filter(None, [key, error.key]))) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_lower, n=1)
    if near:
        return f"did you mean '{by_lower[near[0]]}'?"
    return "choose from " + ", ".join(by_lower.values())
