"""Sums and extremes over the ranks that share one case. A process that works alone has nothing to do for them.

Each rank has a slab of cells. The nodes between two slabs belong to both, and each has its own cells' share of their
volumes, their edges and their residuals. So every integral is the plain sum of the ranks' own, and fields are the same
on both sides. All ranks must ask for the same things in the same order: a branch may depend only on what they share.
"""

import math
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class Ranks:
    """One process alone. `mpi` has the subclass for several."""

    count, rank = 1, 0

    def gather(self, value: Value) -> list[Value]:
        """Each rank's value, in their order."""
        return [value]

    def sum(self, values: Value) -> Value:
        """Of a number, or of each entry of an array."""
        return values

    def max(self, values: Value) -> Value:
        return values

    def min(self, values: Value) -> Value:
        return values

    def any(self, truth: Any) -> bool:
        return bool(truth)

    def swap(self, lower: Value, upper: Value) -> tuple[Value | None, Value | None]:
        """Hand one value to the rank before, and one to the rank after. Returns what they hand back, if they exist."""
        return None, None

    def norm(self, values: np.ndarray) -> float:
        """The 2-norm of all ranks' entries."""
        flat = values.ravel()
        return math.sqrt(self.sum(flat @ flat))

    def mean(self, values: np.ndarray) -> float:
        return float(self.sum(values.sum()) / self.sum(values.size))

    def highest(self, values: np.ndarray) -> float:
        """The largest of all ranks' entries. Some may have none."""
        return float(self.max(values.max(initial=-np.inf)))

    def lowest(self, values: np.ndarray) -> float:
        return float(self.min(values.min(initial=np.inf)))

    def quantile(self, values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share))

    def agreed(self, error: BaseException) -> BaseException:
        """Tell the others of an error, which they then raise too. Returns the one that all know, if several have."""
        return error

    def on_this_machine(self) -> int:
        """How many of the ranks share its memory."""
        return 1

    def joined(self, values: np.ndarray) -> np.ndarray:
        """All ranks' entries, one after another."""
        return values if self.count == 1 else np.concatenate(self.gather(values))


ALONE = Ranks()
