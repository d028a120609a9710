"""What a customer is charged: one price, a tariff by the wait or the count, a function, or a timetable."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.parameters import Module, Parameter, is_traced, one_of, real, refuse_own_call
from jaxqueue._model.price_function import PriceFunction
from jaxqueue._model.timetable import Periods, Timetable, values_of
from jaxqueue._numerics.elementary import at
from jaxqueue._numerics.isotonic import isotonic

MOST_WAITS = 64
_POINTS = {"wait": "waits", "in_system": "counts"}  # what a tariff may follow, and the name of its points


class Tariff(Module):
    """One price at each quoted wait, or at each number in the system: linear between them, and flat beyond.

    The prices may fall. By the wait, those that `solve` and `learn` choose never do: a falling price can make
    customers likelier to join a longer queue, which gives the pathwise gradient heavy tails. The prices are
    the pytree's only leaf; the waits are fixed.

    Args:
        waits: The waits at which the prices are given, or with `by="in_system"` the counts.
        by: What the price follows: "wait", or "in_system" for the number whom a customer finds there.
    """

    waits: tuple[float, ...] = eqx.field(static=True)
    prices: Parameter
    by: str = eqx.field(static=True, default="wait", repr=False)

    def __init__(
        self, waits: ArrayLike | Sequence[float], prices: ArrayLike | Sequence[float], by: str = "wait"
    ) -> None:
        refuse_own_call(self, "Tariff")
        self.by = one_of("by", by, _POINTS)
        self.waits, self.prices = tariff_points(waits, by), real("prices", prices, least=0, ndim=1)
        if self.prices.shape != (len(self.waits),):
            raise ValueError(
                f"A tariff needs a price for each of its {len(self.waits)} {_POINTS[by]}; got {prices}."
            )

    def __repr__(self) -> str:
        return super().__repr__() if self.by == "wait" else f"{super().__repr__()[:-1]}, by={self.by!r})"

    def __call__(self, wait: ArrayLike) -> Array:
        """Returns the price that is quoted with this wait, or with this number in the system."""
        wait, waits, prices = jnp.asarray(wait, float), jnp.array(self.waits), jnp.asarray(self.prices, float)
        slopes = jnp.pad(
            jnp.diff(prices) / jnp.diff(waits), 1
        )  # flat before the first wait and after the last
        piece = sum(((wait >= knot).astype(jnp.int32) for knot in self.waits), jnp.int32(0))
        left, price = (at(jnp.append(x[0], x), piece) for x in (waits, prices))
        return price + at(slopes, piece) * (jnp.minimum(wait, 2 * self.waits[-1] + 1) - left)


# A scalar Parameter, a Tariff, a Timetable or a PriceFunction. Other modules ask the functions below, and not
# which it is.
Price = Any
GivenPrice = ArrayLike | Tariff | Timetable | Callable[[Array], Array]
"""What users may give as a price."""


def tariff_points(points: Any, by: str = "wait") -> tuple[float, ...]:
    """Returns a tariff's waits or counts, checked to be few enough and rising."""
    name = _POINTS[by]
    checked = real(name, points, least=0, ndim=1)
    if is_traced(checked):
        raise ValueError(f"A tariff's {name} cannot be traced. Give them as a list or a NumPy array.")
    if np.any(np.diff(checked) <= 0) or checked.size > MOST_WAITS:
        raise ValueError(f"{name} must be at most {MOST_WAITS} rising numbers; got {points!r:.80}.")
    if by == "in_system" and np.any(checked % 1):
        raise ValueError(f"counts must be whole numbers of customers; got {points!r:.80}.")
    return tuple(checked.tolist())


def as_price(price: Any) -> Price:
    """Returns a checked price from a number, a tariff or a timetable."""
    if isinstance(price, Tariff | Timetable):
        return price
    _refuse_function(price)
    return real("price", price, least=0)


def _refuse_function(price: Any) -> None:
    if callable(price):
        raise ValueError(
            "A price function works in solve, simulate, sweep, check and the pure functions. Here, give a "
            "number, a Tariff or a Timetable."
        )


def as_price_or_function(price: Any) -> Price:
    """Returns a checked price from anything that `as_price` takes, or from a function of the wait."""
    if isinstance(price, PriceFunction):
        return price
    is_plain = isinstance(price, Tariff | Timetable) or not callable(price)
    return as_price(price) if is_plain else PriceFunction(price)


def is_function(price: Price) -> bool:
    """Returns whether the price is a user's function of the wait, which may jump or kink anywhere."""
    return isinstance(price, PriceFunction)


def follows_wait(price: Price) -> bool:
    """Returns whether the price depends on the quoted wait."""
    return is_function(price) or bool(knots(price))


def follows_count(price: Price) -> bool:
    """Returns whether the price depends on the number in the system."""
    return isinstance(price, Tariff) and price.by == "in_system"


def at_count(price: Price, count: Any) -> Price:
    """Returns the price of a customer who finds so many in the system. It may still follow the wait."""
    return price(count) if follows_count(price) else price


def starting_price(start: Any, form: Price, bounds: tuple[float, float]) -> Price:
    """Returns a price of this form from one number, one for each entry, or by default mid-range."""
    start = sum(bounds) / 2 if start is None else start
    if not isinstance(start, Tariff | Timetable):
        _refuse_function(start)
        start = in_form(form, real("start", start, least=0, ndim=min(np.ndim(start), np.ndim(entries(form)))))
    if must_rise(start) and not is_traced(start) and np.any(np.diff(entries(start)) < 0):
        raise ValueError(
            f"A starting tariff's prices must never fall as the wait grows; got {entries(start).tolist()}."
        )
    if np.ndim(entries(form)) and not is_same_kind(start, form):
        name = _POINTS[form.by] if isinstance(form, Tariff) else "starts"
        raise ValueError(f"start is a {kind_name(start)} on other {name} than those given. Leave out {name}.")
    return start


def in_form(form: Price, numbers: Any) -> Price:
    """Returns a checked price of the kind of `form`, from one number for all its entries or one for each."""
    if not np.ndim(entries(form)):
        return as_price(numbers)
    numbers = numbers if np.ndim(numbers) else [numbers] * len(entries(form))
    if isinstance(form, Tariff):
        return Tariff(form.waits, numbers, form.by)
    return Timetable(form.cycle, form.starts, numbers)


def quote(price: Price, wait: Array, count: Any = 0.0) -> Array:
    """Returns what a customer who sees this wait and count pays, if the price does not follow the clock."""
    return price(wait) if follows_wait(price) else at_count(price, count)


def climbs(price: Price, wait: Array) -> Array:
    """Returns how far this wait has come, from 0 to 1, between each two neighbouring waits of a tariff.

    Those pairs lie along a new first axis. A sum of climbs is all that `shares` needs, and is cheap to add
    up.
    """
    waits = np.reshape(price.waits, (-1, *[1] * wait.ndim))
    past, gaps = wait - waits[:-1], np.diff(waits, axis=0)
    return jnp.where(past > 0, jnp.where(past < gaps, past, gaps), 0) * (1 / gaps)


def shares(climbed: Array, customers: Array | float = 1.0) -> Array:
    """Returns the weight of each of a tariff's prices in what customers pay, from their summed `climbs`."""
    ends = jnp.ones((1, *climbed.shape[1:]))
    return -jnp.diff(jnp.concatenate([customers * ends, climbed, 0 * ends]), axis=0)


def steepness(price: Price, wait: Array) -> Array:
    """Returns the slope of a tariff at this wait."""
    slope = jnp.zeros_like(wait)
    for knot, own in zip(
        price.waits, jnp.append(jnp.diff(price.prices) / np.diff(price.waits), 0), strict=True
    ):
        slope = jnp.where(wait >= knot, own, slope)
    return slope


def quoted(price: Price, waits: np.ndarray, counts: np.ndarray | float = 0.0) -> np.ndarray:
    """Returns what customers who see these waits and counts pay. It is `quote` in NumPy."""
    waits, counts = np.broadcast_arrays(waits, counts)
    if is_function(price):
        return price.on_host(waits)[0]
    points = price.waits if isinstance(price, Tariff) else [0.0]
    return np.interp(counts if follows_count(price) else waits, points, np.atleast_1d(entries(price)))


def knots(price: Price) -> tuple[float, ...]:
    """Returns the waits at which a tariff's prices are given, and no waits for any other price."""
    return price.waits if isinstance(price, Tariff) and price.by == "wait" else ()


def count_knots(price: Price) -> tuple[float, ...]:
    """Returns the counts at which a tariff's prices are given, and no counts for any other price."""
    return price.waits if follows_count(price) else ()


def clock_starts(price: Price) -> tuple[float, ...]:
    """Returns the times from which a timetable's prices hold, and no times for any other price."""
    return price.starts if isinstance(price, Timetable) else ()


def prices_by_period(price: Price, periods: Periods, waits: Any, counts: Any) -> np.ndarray:
    """Returns the price in each period, along a first axis, of customers who see these waits and counts."""
    if follows_wait(price) or follows_count(price):
        return np.stack([quoted(price, waits, counts)] * len(periods))
    ones = np.ones(np.broadcast(waits, counts).shape)
    return np.multiply.outer(np.asarray(periods.prices(price), float), ones)


def one_for_all(price: Price) -> Parameter | None:
    """Returns the number that every customer pays, or None if they may pay different prices."""
    return None if isinstance(price, Tariff | Timetable | PriceFunction) else price


def must_rise(price: Price) -> bool:
    """Returns whether searches and learners keep the price's entries from falling, as they do by the wait."""
    return bool(knots(price))


def nearest_allowed(price: Price, bounds: tuple[Any, Any], weights: Array | None = None) -> Price:
    """Returns the projection of a price onto the bounds, and for a tariff onto prices that never fall.

    A tariff is projected by isotonic regression, in which its entries have these `weights`.
    """
    numbers = jnp.asarray(entries(price), float)
    if must_rise(price):
        numbers = isotonic(numbers, jnp.ones_like(numbers) if weights is None else weights)
    return with_entries(price, jnp.clip(numbers, *bounds))


def entry_weights(price: Price, wait: Array, count: Any = 0.0) -> Array | None:
    """Returns the weight of each entry in what is paid at this wait and count, or None if neither matters."""
    if not isinstance(price, Tariff):
        return None
    return shares(climbs(price, jnp.asarray(count, float) if follows_count(price) else wait))


def entries(price: Price) -> Parameter:
    """Returns the price's numbers: a scalar, or a vector for a tariff, a timetable or a function."""
    if is_function(price):
        return price.weights
    return price.prices if isinstance(price, Tariff) else values_of(price)


def entry_names(price: Price) -> list[str]:
    """Returns words that tell the price's entries apart, and none if it is one number."""
    if is_function(price):
        return [f"weight {i}" for i in range(price.weights.size * price.weights.ndim)]
    forms = (("at wait {:g}", knots), ("with {:g} in the system", count_knots), ("from {:g}", clock_starts))
    return [form.format(point) for form, points in forms for point in points(price)]


def with_entries(price: Price, numbers: Parameter) -> Price:
    """Returns a price of the same kind as `price` that holds these numbers, unchecked."""
    return price.with_weights(numbers) if is_function(price) else jax.tree.map(lambda _: numbers, price)


def marked_up(price: Price, amount: Any) -> Price:
    """Returns a price that charges every customer this much more."""
    if is_function(price):
        return eqx.tree_at(lambda own: own.markup, price, price.markup + amount)
    return with_entries(price, entries(price) + amount)


def price_range(price: Price) -> tuple[float, float]:
    """Returns the price's lowest and highest entries. For a function, both are its price at no wait."""
    numbers = quoted(price, np.zeros(1)) if is_function(price) else entries(price)
    return float(np.min(numbers)), float(np.max(numbers))


def is_same_kind(price: Price, other: Price) -> bool:
    """Returns whether two prices differ only in their entries."""
    structure: Any = jax.tree.structure(price)
    return bool(structure == jax.tree.structure(other))


def kind_name(price: Price) -> str:
    """Returns "tariff", "timetable" or "price", for use in a message."""
    return "tariff" if isinstance(price, Tariff) else "timetable" if clock_starts(price) else "price"


def for_users(price: Price) -> Any:
    """Returns the price as results show it: a tariff, a timetable, the user's function or a Python float."""
    if is_function(price):
        return price.function.original
    return price if isinstance(price, Tariff | Timetable) else float(price)


def describe(price: Price) -> str:
    """Returns the price in words for a message, such as "price 12" or "tariff [9, 11]"."""
    if is_function(price):
        return "this price function"
    numbers = [f"{x:.6g}" for x in np.atleast_1d(entries(price))]
    if clock_starts(price) and len(numbers) > 8:
        numbers[4:-2] = ["..."]
    listed = ", ".join(numbers)
    return f"{kind_name(price)} [{listed}]" if entry_names(price) else f"price {listed}"


def outline(price: Price, longest: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns waits or counts, and prices, through which to draw the price, or None if it follows neither.

    A function is drawn up to the `longest` wait, and a tariff a little beyond its last.
    """
    if follows_count(price):
        return np.array(price.waits), entries(price)
    if not follows_wait(price):
        return None
    waits = (
        np.linspace(0, longest, 300)
        if is_function(price)
        else np.union1d([0, 1.2 * price.waits[-1]], price.waits)
    )
    return waits, quoted(price, waits)
