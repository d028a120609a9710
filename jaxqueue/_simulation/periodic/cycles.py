"""Whole cycles of a timetable, stretch after stretch, with a pathwise derivative of bounded variance.

What is left of a customer's unit exponential, the *residual*, carries from one stretch into the next. Its
derivative says how much earlier or later all following customers come. Two rules keep that derivative in
hand.

- It never dies out, though its mean effect does. So a run is cut into *episodes*. The derivative that arises
  in one is followed for as long again as the queue remembers, and is then dropped.
- Where the joining rate drops it would be magnified, and across a closed period the path would jump. So there
  the residual is redrawn, and smoothed perturbation analysis (Gong and Ho, 1987) restores what is lost. The
  residual's derivative is the rate of change of the chance that one more customer joins just before the drop.
  A copy of the queue with that extra customer measures their effect.

Only what happens within the run's counted stretches is added up, derivatives included. So the derivative is
that of the run's expected totals, however short the run and however it starts.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._model.line import servers_work
from jaxqueue._model.service.law import Sampler
from jaxqueue._model.timetable import Periods
from jaxqueue._numerics.forward import linearised, tangent_of
from jaxqueue._numerics.uniforms import threefry, uniform_pair
from jaxqueue._numerics.varying import while_loop
from jaxqueue._simulation.periodic.demands import PeriodDemands
from jaxqueue._simulation.periodic.plan import CountedStretches, CyclePlan
from jaxqueue._simulation.step import admit
from jaxqueue._simulation.stretch import FRESH, CarriedState, DrawSource, no_totals, serve_stretch
from jaxqueue._simulation.sums import Totals

_FEWEST_MEASUREMENTS = 64  # of an extra customer at each drop, unless the run has fewer cycles


class PeriodSlopes(NamedTuple):
    """The derivative of the demands, where each period depends on one number only, such as its own price.

    One derivative for each period then serves all the numbers, however many there are.
    """

    slopes: PeriodDemands  # each period's derivative in its own number
    amounts: Array  # for each period a zero, whose tangent is that of its number
    size: int  # how many numbers there are


class _EpisodeClock(NamedTuple):
    """How far the derivative that arose in one episode, a run of stretches, has been followed."""

    stretch: Array
    last: Array  # the stretch before which the episode ends
    beyond: Array  # the time since then


class _Stretch(NamedTuple):
    """One part of a period, short enough for an episode to end after it."""

    period: Array
    length: Array
    words: Array  # the key of its draws
    is_first: Array  # whether its period begins with it
    until: Array | None  # the time from its start to the horizon


class CycleRunner(NamedTuple):
    """Runs stretches of a timetable. Its fields stay the same throughout a run."""

    periods: Periods
    demands: PeriodDemands
    plan: CyclePlan
    sampler: Sampler
    words: Array
    replications: Array
    within: Array | None
    counted: CountedStretches
    has_horizon: bool
    differentiated: bool  # if not, the two rules are left out, and the values are the same
    change: PeriodSlopes | None = None
    mean_service: Array | None = None  # if the totals are to have control variates

    def run(self, carried: CarriedState, start: Array, stop: Array) -> tuple[CarriedState, Totals, Totals]:
        """Returns the state after the stretches from `start` to `stop`, and totals overall and by period.

        The totals by period have no derivatives.
        """
        totals = self._nothing(carried.residual)
        by_period = jax.tree.map(
            lambda x: jnp.zeros((len(self.periods), *x.shape), x.dtype), totals._replace(controls=None)
        )

        def episode(state: tuple) -> tuple:
            first, carried, totals, by_period = state
            last = jnp.minimum(self.plan.next_cut(jnp.maximum(first, self.counted.drained)), stop)
            carried, own, by_period = self._episode(carried, by_period, first, last)
            return last, carried, jax.tree.map(jnp.add, totals, own), by_period

        return while_loop(lambda state: state[0] < stop, episode, (start, carried, totals, by_period))[1:]

    def _episode(self, carried: CarriedState, by_period: Totals, first: Array, last: Array) -> tuple:
        """Serves the stretches from `first` to `last`, and follows their derivative until it is forgotten.

        Returns the state at `last`, the episode's totals, and `by_period` with its share added.
        """

        def is_going(state: tuple) -> Array:
            clock, is_forgotten = state[:2]
            return (clock.stretch < last) | (self.differentiated & self._is_remembered(clock) & ~is_forgotten)

        def advance(state: tuple) -> tuple:
            clock, _, moving, kept, totals, by_period = state
            (here, later), counts = self._next(clock), clock.stretch < last
            redraws = here.is_first & self.plan.drops[here.period]
            if self.differentiated:
                lost = self._boundary_term(moving, clock, redraws)
                totals = jax.tree.map(jnp.add, totals._replace(controls=None), lost)._replace(
                    controls=totals.controls
                )
            moving = moving._replace(residual=jnp.where(redraws, FRESH, moving.residual))
            moving, terms = self._serve(here, moving, counts)
            terms = self._if_counted(clock, terms)
            totals = jax.tree.map(lambda total, x: total + jnp.where(counts, x, tangent_of(x)), totals, terms)
            by_period = jax.tree.map(
                lambda rows, x: _add_to_row(rows, here.period, jnp.where(counts, lax.stop_gradient(x), 0)),
                by_period,
                terms._replace(controls=None),
            )
            kept = jax.tree.map(functools.partial(jnp.where, counts), lax.stop_gradient(moving), kept)
            is_forgotten = self.demands.is_closed[here.period] & jnp.all(moving.workload == 0)
            return later, is_forgotten, moving, kept, totals, by_period

        start = (_EpisodeClock(first, last, jnp.zeros(())), jnp.array(False), carried, carried)
        return while_loop(is_going, advance, (*start, self._nothing(carried.residual), by_period))[3:]

    def _serve(self, here: _Stretch, carried: CarriedState, counts: Array) -> tuple[CarriedState, Totals]:
        """Serves one stretch. Unless it `counts` as the episode's own, it only carries the derivative on."""

        def held(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.where(counts, x, lax.stop_gradient(x)), tree)

        stream = DrawSource(
            here.words,
            self.replications,
            lambda uniforms: held(self.sampler(uniforms)),
            mean_service=self.mean_service,
        )
        period = self.demands.period(here.period)
        if (change := self.change) is None:
            return self._through(
                period.map(held), here._replace(length=held(here.length)), stream, held(self.within), *carried
            )

        def moved(amount: Array, workload: Array, residual: Array) -> tuple[CarriedState, Totals]:
            own = period.map(lambda x, slope: x + amount * slope, slopes)
            own = own._replace(
                rewards={name: x.moved(amount, slopes.rewards[name]) for name, x in period.rewards.items()}
            )
            return self._through(own, here, stream, self.within, workload, residual)

        slopes = change.slopes.period(here.period)
        has_few_inputs = len(carried.workload) + 2 < change.size
        return (linearised(moved) if has_few_inputs else moved)(held(change.amounts[here.period]), *carried)

    def _through(
        self,
        period: PeriodDemands,
        here: _Stretch,
        stream: DrawSource,
        within: Array | None,
        before: Array,
        residual: Array,
    ) -> tuple[CarriedState, Totals]:
        """Returns the state after a stretch with this demand, and the stretch's totals."""
        given = (period.demand, period.is_closed, period.prices, here.length, within)
        beyond = None if here.until is None else here.until - here.length
        return serve_stretch(*given, stream, CarriedState(before, residual), beyond)

    def _if_counted(self, clock: _EpisodeClock, terms: Totals) -> Totals:
        """Returns the terms of the stretch that starts now, or zeros during the warm-up."""
        return jax.tree.map(lambda x: jnp.where(clock.stretch >= self.counted.first, x, 0), terms)

    def _boundary_term(self, carried: CarriedState, clock: _EpisodeClock, redraws: Array) -> Totals:
        """Returns zero, with a tangent that restores the gradient lost by redrawing the exponential.

        Where cycles are far shorter than the queue's memory, one cycle in every few stands for them all.
        """
        cycles = (self.counted.stop - self.counted.first) // self.plan.stretches
        every = jnp.clip(cycles // _FEWEST_MEASUREMENTS, 1, self.plan.thinning)
        is_measured = redraws & (clock.stretch // self.plan.stretches % every == every // 2)
        effect = self._extra_customer(lax.stop_gradient(carried.workload), clock, is_measured)
        return jax.tree.map(lambda x: -tangent_of(carried.residual) * (every * x), effect)

    def _extra_customer(self, workload: Array, clock: _EpisodeClock, is_wanted: Array) -> Totals:
        """Returns what one more customer just before this stretch adds to the totals, if it `is_wanted`.

        It runs the queue with and without them on the same draws. It looks exactly as far ahead as the
        episode does, since it cancels most of the workload's derivative.
        """
        demands, within = lax.stop_gradient((self.demands, self.within))
        both = jnp.tile(self.replications, 2)

        def sampler(uniforms: Array) -> Array:
            return lax.stop_gradient(self.sampler(uniforms))

        def halves(x: Array) -> tuple[Array, ...]:
            return tuple(jnp.split(x, 2, axis=-1))

        def is_going(state: tuple) -> Array:
            return is_wanted & self._is_remembered(state[0]) & jnp.any(jnp.not_equal(*halves(state[1])))

        def advance(state: tuple) -> tuple:
            clock, pair, effect = state
            here, later = self._next(clock)
            period, stream = demands.period(here.period), DrawSource(here.words, both, sampler)
            # With a fresh exponential in each stretch, copies that meet at its start stay together.
            (after, _), terms = self._through(
                period, lax.stop_gradient(here), stream, within, pair, 0 * pair[0] + FRESH
            )
            terms = self._if_counted(clock, terms)
            effect = jax.tree.map(lambda total, x: total + jnp.subtract(*halves(x)), effect, terms)
            return later, after, effect

        service = sampler(
            uniform_pair(self._stretch(clock.stretch).words, self.replications, jnp.uint32(2**32 - 1))[1]
        )
        quoted = servers_work(workload, demands.line.room if demands.line else None)[0]
        joined = admit(workload, quoted + service)
        start = (clock, jnp.hstack([joined, workload]), self._nothing(service)._replace(controls=None))
        return while_loop(is_going, advance, start)[2]

    def _stretch(self, stretch: Array) -> _Stretch:
        """Returns the stretch that has this number, cut to what lies within the run."""
        (cycle, period, part, length), counted, until = self._located(stretch), self.counted, None
        if self.has_horizon:
            start = self._start_of(stretch) + jnp.where(stretch == counted.begin, counted.begins_after, 0)
            until = self._start_of(counted.stop - 1) + counted.ends_after - start
        words = jnp.stack(threefry(self.words, cycle * len(self.periods) + period, part))
        return _Stretch(period, counted.part_of(stretch, length), words, part == 0, until)

    def _located(self, stretch: Array) -> tuple[Array, Array, Array, Array]:
        """Returns a stretch's cycle, its period, its number within that period, and its whole length."""
        cycle, position = jnp.divmod(stretch, self.plan.stretches)
        period = jnp.sum(self.plan.ends <= position, dtype=jnp.int32)
        begins = jnp.max(jnp.where(self.plan.ends <= position, self.plan.ends, 0))
        length = jnp.asarray(self.periods.lengths, float)[period] / (self.plan.ends[period] - begins)
        return cycle, period, position - begins, length

    def _start_of(self, stretch: Array) -> Array:
        """Returns the time from the start of stretch 0 to that of this one."""
        cycle, period, part, length = self._located(stretch)
        return cycle * self.periods.cycle + jnp.asarray(self.periods.offsets, float)[period] + part * length

    def _next(self, clock: _EpisodeClock) -> tuple[_Stretch, _EpisodeClock]:
        """Returns the stretch that starts now, cut where the episode is forgotten, and the clock after it."""
        here = self._stretch(clock.stretch)
        is_whole = clock.stretch < jnp.maximum(clock.last, self.counted.drained)
        beyond = jnp.where(is_whole, 0, jnp.minimum(here.length, 1.001 * self.plan.memory - clock.beyond))
        later = _EpisodeClock(clock.stretch + 1, clock.last, clock.beyond + beyond)
        return here._replace(length=jnp.where(is_whole, here.length, beyond)), later

    def _is_remembered(self, clock: _EpisodeClock) -> Array:
        """Returns True while the run goes on and the queue still remembers the followed derivative."""
        return (clock.beyond < self.plan.memory) & (clock.stretch < self.counted.stop)

    def _nothing(self, like: Array) -> Totals:
        return no_totals(
            jnp.zeros_like(like),
            self.demands,
            self.within,
            0,
            self.has_horizon,
            self.mean_service is not None,
        )


def _add_to_row(rows: Array, index: Array, x: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, lax.dynamic_index_in_dim(rows, index) + x, index, 0)
