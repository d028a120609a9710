"""What a learner sees of a window, which is a stretch of time in which it charges one price."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.price import Price, entries, entry_weights, follows_count


class Limits(NamedTuple):
    """A window closes with the first customer once it has had this much `time` and this many `customers`.

    With `customers=0` it closes on the clock, after exactly `time`. Under a timetable it closes with the
    first whole cycle after which it has had both.
    """

    time: Any = 0.0
    customers: Any = 1
    idle: Any = np.inf
    """The window also closes, as a time-out, once a server has stood idle this long with nobody joining."""


class Event(NamedTuple):
    """A stretch of time in which nobody joined, at the end of which one customer may have."""

    elapsed: Array
    """The length of the stretch."""
    quoted: Array
    """The wait on offer when the stretch began. It fell with time from there, down to 0."""
    joined: Array
    """Whether a customer joined at the end. If not, `wait`, `service` and `payment` are 0."""
    wait: Array
    service: Array
    payment: Array


class Window(NamedTuple):
    """What happened while one price was charged. Waits, services and payments are sums over its customers."""

    time: Array
    customers: Array
    payment: Array
    wait: Array
    service: Array
    profit: Array
    """Payments less holding costs, per unit time."""
    gradient: Array | None
    """The derivative of `profit` in the price, by infinitesimal perturbation analysis (IPA).

    It is None if the learner has no `joining`.
    """
    payers: Array | None
    """Under a tariff or a timetable, how many customers paid each of the prices, counting shares."""
    tally: Any
    """The sum of the learner's `tally` over the window's events; under a timetable, for each period."""
    timed_out: Array
    """Whether the window closed because a server stood idle for too long."""
    expected: Array | None = None
    """Under a timetable, `payers` as the learner's `joining` expects them, given the waits on offer."""


class WindowSums(NamedTuple):
    """The running sums from which a `Window` is made. The prefix `d_` marks a derivative in the price."""

    time: Array
    customers: Array
    payment: Array
    wait: Array
    service: Array
    d_time: Array | None = None
    d_payment: Array | None = None
    d_wait: Array | None = None
    payers: Array | None = None
    tally: Any = None
    exposure: Array | None = None
    """The integral of H over time: within one period of a timetable, or under a price by the count."""
    expected: Array | None = None


def zero_sums(price: Price, has_gradient: bool, tally: Any) -> WindowSums:
    """Returns the sums of a window at this price in which nothing has happened yet."""
    zero, zeros = jnp.zeros(()), jnp.zeros(jnp.shape(entries(price)))
    slope = zeros if has_gradient else None
    payers = None if entry_weights(price, zero) is None else zeros
    sums = WindowSums(zero, jnp.zeros((), int), zero, zero, zero, slope, slope, slope, payers, tally)
    return sums._replace(exposure=zero) if has_gradient and follows_count(price) else sums


def margin(sums: WindowSums | Window, holding_cost: Any) -> Any:
    """Returns what a window's customers paid, less the cost of holding them."""
    return sums.payment - holding_cost * (sums.wait + sums.service)


def profit_gradient(sums: Any, holding_cost: Any) -> Any:
    """Returns the derivative in the price of a window's `margin` per unit time, from its `WindowSums`.

    This is the paper's estimator, which with no costs is 1/Â - p·∇Â/Â². It works on NumPy arrays too.
    """
    d_payment = sums.d_payment
    if sums.exposure is not None:  # it is a compensator's at the arrival rate 1, and this estimates that rate
        d_payment = d_payment * sums.customers / (sums.exposure + (sums.exposure == 0))
    d_margin = d_payment - holding_cost * sums.d_wait
    return (d_margin - margin(sums, holding_cost) / sums.time * sums.d_time) / sums.time


def window_from(sums: WindowSums, holding_cost: Any, timed_out: Array) -> Window:
    """Returns the `Window` that has these sums. One of no length has a profit and a gradient of 0."""
    timed = sums._replace(time=jnp.where(sums.time == 0, 1, sums.time))
    return Window(
        time=sums.time,
        customers=sums.customers,
        payment=sums.payment,
        wait=sums.wait,
        service=sums.service,
        profit=margin(sums, holding_cost) / timed.time,
        gradient=None if sums.d_time is None else profit_gradient(timed, holding_cost),
        payers=sums.payers,
        tally=sums.tally,
        timed_out=timed_out,
        expected=sums.expected,
    )
