"""What the method "blind" asks about its timetable."""

from typing import Any

from jaxqueue._learners.running.windowings import periods_for
from jaxqueue._model.price import Price

__all__ = ["is_timed", "periods_for"]


def is_timed(learner: Any, price: Price) -> bool:
    """Returns whether the learner's windows are whole cycles."""
    return bool(learner._shortest_window(price))
