"""Whole cycles of a timetable, stretch after stretch, with a pathwise derivative of bounded variance.

What is left of a customer's exponential carries from one stretch into the next. Its derivative is a shift in
time, which two rules keep in hand.

- The shift never dies out, though its mean effect does. So a run is cut into *episodes*: the derivative that
  one gathers is followed for as long again as the queue remembers, and then dropped.
- Where the joining rate drops the shift is stretched, and across a closed period it would make the path jump.
  So there it is settled: it is the chance of one more customer just before, whose effect a *twin* measures.

Only what happens within the run's `Counted` stretches is added up, derivatives included. So the derivative is
that of the run's expected totals, however short the run and however it starts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.service.law import Sampler
from jaxqueue._model.timetable import Periods
from jaxqueue._numerics.forward import linearised
from jaxqueue._numerics.uniforms import threefry, uniform_pair
from jaxqueue._numerics.varying import axes_of, varying
from jaxqueue._simulation.periodic.schedule import Pace, Schedule
from jaxqueue._simulation.periodic.stretch import FRESH, Flows, Stream, serve_stretch
from jaxqueue._simulation.steady.scan import Totals
from jaxqueue._simulation.step import admit


class Carried(NamedTuple):
    workload: Array  # (servers, lanes)
    residual: Array  # of each lane's exponential


class Change(NamedTuple):
    """A derivative in which each period depends on one number only, as it does on its own price."""

    slopes: Schedule  # in that number
    amounts: Array  # for each period 0, with the number's derivative
    size: int  # of the numbers


class Counted(NamedTuple):
    """The stretches of a run, by their numbers."""

    first: Array  # that is counted: those before it are the warm-up
    stop: Array  # of the whole run
    drained: Array  # until then the queue has the backlog that it started with, and forgets nothing


class _Clock(NamedTuple):
    stretch: Array
    last: Array  # the stretch before which the episode ends
    beyond: Array  # the time since then


class _Place(NamedTuple):
    period: Array
    length: Array
    words: Array  # of its draws
    is_first: Array  # of its period's stretches


class Cycles(NamedTuple):
    """What stays the same throughout a run."""

    periods: Periods
    schedule: Schedule
    pace: Pace
    sampler: Sampler
    words: Array
    replications: Array
    within: Array | None
    counted: Counted
    differentiated: bool  # if not, the two rules are left out, and the values are the same
    change: Change | None = None

    def run(self, carried: Carried, start: Array, stop: Array) -> tuple[Carried, Totals, Totals]:
        """The state after these stretches, their totals, and those of each period without derivatives."""
        totals = self._nothing(carried.residual)
        by_period = jax.tree.map(lambda x: jnp.zeros((len(self.periods), *x.shape), x.dtype), totals)

        def episode(state: tuple) -> tuple:
            first, carried, totals, by_period = state
            last = jnp.minimum(self.pace.next_cut(jnp.maximum(first, self.counted.drained)), stop)
            carried, own, by_period = self._episode(carried, by_period, first, last)
            return last, carried, jax.tree.map(jnp.add, totals, own), by_period

        return _while(lambda state: state[0] < stop, episode, (start, carried, totals, by_period))[1:]

    def _episode(self, carried: Carried, by_period: Totals, first: Array, last: Array) -> tuple:
        def is_going(state: tuple) -> Array:
            clock, is_forgotten = state[:2]
            return (clock.stretch < last) | (self.differentiated & self._is_remembered(clock) & ~is_forgotten)

        def advance(state: tuple) -> tuple:
            clock, _, moving, kept, totals, by_period = state
            (place, later), counts = self._next(clock), clock.stretch < last
            settles = place.is_first & self.pace.drops[place.period]
            if self.differentiated:
                totals = jax.tree.map(jnp.add, totals, self._settled(moving, clock, settles))
            moving = moving._replace(residual=jnp.where(settles, FRESH, moving.residual))
            moving, terms = self._serve(place, moving, counts)
            terms = self._if_counted(clock, terms)
            totals = jax.tree.map(lambda total, x: total + jnp.where(counts, x, _slope_of(x)), totals, terms)
            by_period = jax.tree.map(
                lambda rows, x: _add_to_row(rows, place.period, jnp.where(counts, lax.stop_gradient(x), 0)),
                by_period,
                terms,
            )
            kept = jax.tree.map(functools.partial(jnp.where, counts), lax.stop_gradient(moving), kept)
            is_forgotten = self.schedule.is_closed[place.period] & jnp.all(moving.workload == 0)
            return later, is_forgotten, moving, kept, totals, by_period

        start = (_Clock(first, last, jnp.zeros(())), jnp.array(False), carried, carried)
        return _while(is_going, advance, (*start, self._nothing(carried.residual), by_period))[3:]

    def _serve(self, place: _Place, carried: Carried, counts: Array) -> tuple[Carried, Totals]:
        """One stretch. Unless it `counts`, only the derivative of what it is given goes through it."""

        def held(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.where(counts, x, lax.stop_gradient(x)), tree)

        stream = Stream(place.words, self.replications, lambda uniforms: held(self.sampler(uniforms)))
        period = self.schedule.period(place.period)
        if (change := self.change) is None:
            return self._through(period.map(held), place.length, stream, held(self.within), *carried)

        def moved(amount: Array, workload: Array, residual: Array) -> tuple[Carried, Totals]:
            own = period.map(lambda x, slope: x + amount * slope, slopes)
            return self._through(own, place.length, stream, self.within, workload, residual)

        slopes = change.slopes.period(place.period)
        has_few_inputs = len(carried.workload) + 2 < change.size
        return (linearised(moved) if has_few_inputs else moved)(held(change.amounts[place.period]), *carried)

    def _through(
        self,
        period: Schedule,
        length: Array,
        stream: Stream,
        within: Array | None,
        before: Array,
        residual: Array,
    ) -> tuple[Carried, Totals]:
        after, residual, flows, services = serve_stretch(
            period.demand, period.is_closed, length, within, stream, before, residual
        )
        work = jnp.sum(after - before, axis=0)
        passed_on = lax.stop_gradient(work)
        totals = _totals(flows, period.prices, length + 0 * passed_on, services - work, passed_on)
        return Carried(after, residual), totals

    def _if_counted(self, clock: _Clock, terms: Totals) -> Totals:
        """The terms of the stretch that starts now, or zeros during the warm-up."""
        return jax.tree.map(lambda x: jnp.where(clock.stretch >= self.counted.first, x, 0), terms)

    def _settled(self, carried: Carried, clock: _Clock, settles: Array) -> Totals:
        """Returns zero, with a tangent that restores the gradient lost when the residual is redrawn."""
        effect = self._twin(lax.stop_gradient(carried.workload), clock, settles)
        return jax.tree.map(lambda x: -_slope_of(carried.residual) * x, effect)

    def _twin(self, workload: Array, clock: _Clock, is_wanted: Array) -> Totals:
        """What one more customer, just before this stretch, adds to the totals; 0 unless it `is_wanted`.

        It looks exactly as far as the episode does, since it cancels most of the workload's derivative.
        """
        schedule, within = lax.stop_gradient((self.schedule, self.within))
        both = jnp.tile(self.replications, 2)

        def sampler(uniforms: Array) -> Array:
            return lax.stop_gradient(self.sampler(uniforms))

        def halves(x: Array) -> tuple[Array, ...]:
            return tuple(jnp.split(x, 2, axis=-1))

        def is_going(state: tuple) -> Array:
            return is_wanted & self._is_remembered(state[0]) & jnp.any(jnp.not_equal(*halves(state[1])))

        def advance(state: tuple) -> tuple:
            clock, pair, effect = state
            place, later = self._next(clock)
            period, stream = schedule.period(place.period), Stream(place.words, both, sampler)
            # With a fresh exponential in each stretch, twins that meet at its start stay together.
            (after, _), terms = self._through(period, place.length, stream, within, pair, 0 * pair[0] + FRESH)
            terms = self._if_counted(clock, terms)
            effect = jax.tree.map(lambda total, x: total + jnp.subtract(*halves(x)), effect, terms)
            return later, after, effect

        service = sampler(
            uniform_pair(self._place(clock.stretch).words, self.replications, jnp.uint32(2**32 - 1))[1]
        )
        joined = jax.vmap(admit, in_axes=-1, out_axes=-1)(workload, workload[0] + service)
        start = (clock, jnp.hstack([joined, workload]), self._nothing(service))
        return _while(is_going, advance, start)[2]

    def _place(self, stretch: Array) -> _Place:
        cycle, position = jnp.divmod(stretch, self.pace.stretches)
        period = jnp.sum(self.pace.ends <= position, dtype=jnp.int32)
        begins = jnp.max(jnp.where(self.pace.ends <= position, self.pace.ends, 0))
        length = jnp.asarray(self.periods.lengths, float)[period] / (self.pace.ends[period] - begins)
        words = jnp.stack(threefry(self.words, cycle * len(self.periods) + period, position - begins))
        return _Place(period, length, words, position == begins)

    def _next(self, clock: _Clock) -> tuple[_Place, _Clock]:
        """The stretch that starts now, cut short where the episode is forgotten; and the clock after it."""
        place = self._place(clock.stretch)
        is_whole = clock.stretch < jnp.maximum(clock.last, self.counted.drained)
        beyond = jnp.where(is_whole, 0, jnp.minimum(place.length, 1.001 * self.pace.memory - clock.beyond))
        later = _Clock(clock.stretch + 1, clock.last, clock.beyond + beyond)
        return place._replace(length=jnp.where(is_whole, place.length, beyond)), later

    def _is_remembered(self, clock: _Clock) -> Array:
        """True while the run goes on and the queue has not yet forgotten the episode."""
        return (clock.beyond < self.pace.memory) & (clock.stretch < self.counted.stop)

    def _nothing(self, like: Array) -> Totals:
        zero = jnp.zeros_like(like)
        return _totals(Flows(zero, zero, None if self.within is None else zero), 0, zero, zero, zero)


def _totals(flows: Flows, price: Any, time: Array, busy: Array, work: Array) -> Totals:
    totals = Totals(time, flows.wait, price * flows.joined, prompt_chance=flows.prompt)
    return totals._replace(busy=busy, joined=flows.joined, work=work)


def _slope_of(x: Array) -> Array:
    """0, with the derivative of x."""
    return x - lax.stop_gradient(x)


def _add_to_row(rows: Array, index: Array, x: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, lax.dynamic_index_in_dim(rows, index) + x, index, 0)


def _while(is_going: Callable[[Any], Array], advance: Callable[[Any], Any], start: Any) -> Any:
    return lax.while_loop(is_going, advance, varying(start, axes_of(start)))
