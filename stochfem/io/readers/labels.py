"""The numbers by which a file calls its nodes or elements."""

import numpy as np

from stochfem._errors import InputError
from stochfem._types import Array
from stochfem.io.source import CUT_SHORT


class Labels:
    """Finds nodes or elements by their labels, which may have gaps and any order."""

    def __init__(self, labels: Array, what: str) -> None:
        self.what = what
        self.order = np.argsort(labels, kind="stable")
        self.sorted = labels[self.order].astype(np.int64)
        steps = np.diff(self.sorted)
        if not steps.all():
            raise InputError(f"it defines {what} {self.sorted[np.argmin(steps)]} twice. Renumber the mesh.")
        self.gapless = bool(np.all(steps == 1))
        self.ascending = bool(np.all(labels[1:] > labels[:-1]))

    def find(self, labels: Array) -> Array:
        """The position in the file of each label."""
        labels = labels.astype(np.int64, order="C")  # A private copy, and quicker to sweep than a slice.
        if not labels.size:
            return labels
        if len(self.sorted) and self.sorted[0] <= labels.min() and labels.max() <= self.sorted[-1]:
            if self.gapless:
                ranks = np.subtract(labels, self.sorted[0], out=labels)
            else:
                ranks = np.searchsorted(self.sorted, labels)
            if self.gapless or np.array_equal(self.sorted[ranks], labels):
                return ranks if self.ascending else self.order[ranks]
        missing = np.setdiff1d(labels, self.sorted)[0]
        raise InputError(f"it refers to {self.what} {missing}, which it does not define. {CUT_SHORT}")
