"""`make_learner`, which builds each of the built-in learners from its name."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jax import Array
from jax.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._learners.builtin.adaptive import AdaptiveLearner
from jaxqueue._learners.builtin.blind.learner import BlindLearner, hours_of
from jaxqueue._learners.builtin.model_based import ModelLearner
from jaxqueue._learners.builtin.paper import STEP, WINDOW, PaperLearner, Schedule, as_optimizer, as_schedule
from jaxqueue._learners.builtin.timeouts import half_life
from jaxqueue._learners.contract import Learner
from jaxqueue._model.joining.families import Joining, as_joining
from jaxqueue._model.parameters import one_of, price_bounds, real
from jaxqueue._model.queue import as_arrival_rate, as_servers
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import Timetable

if TYPE_CHECKING:
    import optax

METHODS = ("paper", "adaptive", "model", "blind")


def method_for(method: str | None, *paper_settings: Any) -> str:
    """Returns the method named. With none, that is "paper" if one of its settings is given, or "adaptive"."""
    if method is None:
        return "paper" if any(setting is not None for setting in paper_settings) else "adaptive"
    return one_of("method", method, METHODS)


def make_learner(
    joining: Joining | str | Callable[..., Array] | None,
    *,
    bounds: tuple[float, float],
    method: str | None = None,
    servers: int = 1,
    holding_cost: ArrayLike = 0.0,
    arrival_rate: ArrayLike | Timetable | None = None,
    step: str | float | Schedule | None = None,
    window: str | float | Schedule | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    cycle: float | None = None,
) -> Learner:
    """Returns a built-in learner for a live service, from what its operator knows.

    Args:
        joining: H, which every method needs but "blind".
        bounds: The lowest and the highest price.
        method: "adaptive", the default, has nothing to tune. "paper" is the paper's algorithm, and the
            default if one of its settings is given. "model" also needs the arrival rate, and one server.
            "blind" is told nothing about the customers.
        arrival_rate: A number is read by "model" alone. With a `Timetable`, which need be only roughly
            right, windows are whole cycles from the time 0.
        step: For "paper": the step size, as a number, a formula in the window's number k, or a function.
        window: For "paper": the least length of window k, likewise.
        optimizer: For "paper": any optax optimizer, in place of `step`. It minimises, so it gets minus
            the gradient, and minus the window's profit as `value`.
        cycle: For "blind": the length of the day or week over which demand varies, if it does.
    """
    method = method_for(method, step, window, optimizer)
    low, high = price_bounds(bounds)
    servers = as_servers(servers)
    if method != "blind" and joining is None:
        raise ValueError(
            f"The method {method!r} needs the joining function. Give it, or use the method 'blind'."
        )
    if method != "blind" and cycle is not None:
        raise ValueError(f"cycle is for the method 'blind'. Give {method!r} a Timetable as its arrival_rate.")
    timetable = as_arrival_rate(arrival_rate) if isinstance(arrival_rate, Timetable) else None
    common: dict[str, Any] = {
        "joining": None if method == "blind" else as_joining(joining),
        "bounds": (real("min", low), real("max", high)),
        "holding_cost": real("holding_cost", holding_cost, least=0),
        "servers": servers,
        "timetable": timetable,
    }
    if method == "paper":
        optimizer = None if optimizer is None else as_optimizer(optimizer)
        if optimizer is not None and step is not None:
            warn("step is ignored, since the optimizer brings its own.")
        step, window = STEP if step is None else step, WINDOW if window is None else window
        return PaperLearner(as_schedule("step", step), as_schedule("window", window), optimizer, **common)
    if optimizer is not None:
        raise ValueError(f"The method {method!r} takes no optimizer. Use the method 'paper'.")
    if step is not None or window is not None:
        warn(f"step and window are ignored: they belong to the method 'paper', and this is {method!r}.")
    if method == "blind":
        cycle = timetable.cycle if timetable and cycle is None else cycle
        common["timetable"] = None if cycle is None else hours_of(float(real("cycle", cycle, above=0)))
        return BlindLearner(**common)
    if method == "adaptive":
        return AdaptiveLearner(half_life(common["joining"], low), **common)
    require_supported("model", timetable, None, servers, common["joining"])
    return ModelLearner(
        half_life(common["joining"], low), real("arrival_rate", arrival_rate, above=0), **common
    )
