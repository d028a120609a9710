"""The step of bisection on the host, for one interval or for an array of them at once."""

from typing import Any, NamedTuple

import numpy as np


class Bracket(NamedTuple):
    """Two points, in either order, between which a condition changes: it holds only at `inside`."""

    inside: Any
    outside: Any

    @property
    def middle(self) -> Any:
        return (self.inside + self.outside) / 2

    def halved(self, holds: Any) -> "Bracket":
        """Returns the half in which the condition changes, given whether it `holds` at the middle."""
        middle = self.middle
        return Bracket(np.where(holds, middle, self.inside), np.where(holds, self.outside, middle))
