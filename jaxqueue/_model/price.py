"""What a customer is charged: one price, or a tariff that follows the quoted wait."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.parameters import Module, Parameter, is_traced, real
from jaxqueue._numerics.elementary import at

MOST_WAITS = 64


class Tariff(Module):
    """One price at each quoted wait: linear between them, flat beyond, and never falling.

    A price that fell with the wait would make customers likelier to join a longer queue, and that gives
    the pathwise gradient heavy tails. The prices are the pytree's only leaf; the waits are fixed.
    """

    waits: tuple[float, ...] = eqx.field(static=True)
    prices: Parameter

    def __init__(self, waits: ArrayLike | Sequence[float], prices: ArrayLike | Sequence[float]) -> None:
        self.waits, self.prices = tariff_waits(waits), real("prices", prices, least=0, ndim=1)
        if self.prices.shape != (len(self.waits),):
            raise ValueError(f"A tariff needs a price for each of its {len(self.waits)} waits; got {prices}.")
        if not is_traced(self.prices) and np.any(np.diff(self.prices) < 0):
            raise ValueError(f"A tariff's prices must never fall as the wait grows; got {prices}.")

    def __call__(self, wait: ArrayLike) -> Array:
        """The price quoted with this wait."""
        wait, waits, prices = jnp.asarray(wait, float), jnp.array(self.waits), jnp.asarray(self.prices, float)
        slopes = jnp.pad(
            jnp.diff(prices) / jnp.diff(waits), 1
        )  # flat before the first wait and after the last
        piece = sum(((wait >= knot).astype(jnp.int32) for knot in self.waits), jnp.int32(0))
        left, price = (at(jnp.append(x[0], x), piece) for x in (waits, prices))
        return price + at(slopes, piece) * (jnp.minimum(wait, 2 * self.waits[-1] + 1) - left)


# A scalar Parameter or a Tariff. Other modules ask the functions below, and not which of them it is.
Price = Any


def tariff_waits(waits: Any) -> tuple[float, ...]:
    checked = real("waits", waits, least=0, ndim=1)
    if is_traced(checked):
        raise ValueError("A tariff's waits cannot be traced. Give them as a list or a NumPy array.")
    if np.any(np.diff(checked) <= 0) or checked.size > MOST_WAITS:
        raise ValueError(f"waits must be at most {MOST_WAITS} rising numbers; got {waits!r:.80}.")
    return tuple(checked.tolist())


def as_price(price: Any) -> Price:
    return price if isinstance(price, Tariff) else real("price", price, least=0)


def starting_price(start: Any, waits: Sequence[float] | None, bounds: tuple[float, float]) -> Price:
    start = sum(bounds) / 2 if start is None else start
    if waits is None:
        return start if isinstance(start, Tariff) else real("start", start, least=0)
    waits = tariff_waits(waits)
    if isinstance(start, Tariff) and start.waits != waits:
        raise ValueError("start is a tariff on other waits than those given. Leave out waits.")
    return as_price(
        start
        if isinstance(start, Tariff)
        else Tariff(waits, start if np.ndim(start) else [start] * len(waits))
    )


def quote(price: Price, wait: Array) -> Array:
    """What a customer who is quoted this wait pays."""
    return price(wait) if isinstance(price, Tariff) else price


def shares(price: Price, wait: Array) -> list[Array]:
    """The weight of each of a tariff's prices in what is paid at this wait."""
    waits = knots(price)
    steepness = [0.0, *(1 / np.diff(waits)).tolist(), 0.0]
    return [
        jnp.maximum(1 + jnp.minimum((wait - knot) * rising, (knot - wait) * falling), 0)
        for knot, rising, falling in zip(waits, steepness, steepness[1:], strict=False)
    ]


def quoted(price: Price, waits: np.ndarray) -> np.ndarray:
    """`quote` in NumPy, for many waits."""
    return np.interp(waits, knots(price) or [0.0], np.atleast_1d(entries(price)))


def knots(price: Price) -> tuple[float, ...]:
    """The waits at which the price can be chosen; none if it does not follow the wait."""
    return price.waits if isinstance(price, Tariff) else ()


def entries(price: Price) -> Parameter:
    """The numbers that can be chosen: a scalar, or a vector under a tariff."""
    return price.prices if isinstance(price, Tariff) else price


def with_entries(price: Price, numbers: Parameter) -> Price:
    """A price of the same kind as `price`, holding `numbers` unchecked."""
    return jax.tree.map(lambda _: numbers, price)


def for_users(price: Price) -> Any:
    return price if isinstance(price, Tariff) else float(price)


def describe(price: Price) -> str:
    numbers = ", ".join(f"{x:.6g}" for x in np.atleast_1d(entries(price)))
    return f"tariff [{numbers}]" if isinstance(price, Tariff) else f"price {numbers}"
