"""`advise`: the online algorithm on real data. The log is its only state."""

import dataclasses
from collections.abc import Iterator
from os import PathLike
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxqueue._advising.feeding import Rows, Trace, feed
from jaxqueue._errors import warn
from jaxqueue._estimate import Estimate, jackknife
from jaxqueue._learners.paper import require_sensible_schedules
from jaxqueue._learners.window import gradient
from jaxqueue._logs.as_log import as_log
from jaxqueue._logs.log import Log, name_lines, priced
from jaxqueue._logs.sittings import sitting_starts
from jaxqueue._model.curves import negligible
from jaxqueue._model.joining import CustomJoining
from jaxqueue._model.parameters import real
from jaxqueue._model.price import entries, for_users, with_entries
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import PRICE
from jaxqueue._model.vetting import range_prices, vet, vetted_case
from jaxqueue._online.joinings import prepared
from jaxqueue._online.trials import learner_for
from jaxqueue._result import Result, Row, fields
from jaxqueue._scenario.scenario import (
    Scenario,
    bounds_of,
    learning_settings,
    load_scenario,
    warn_of_unused_target,
)

_BATCH, _MOST_BATCHES = 15, 30  # customers in a batch at least, and batches behind a standard error


@dataclasses.dataclass(frozen=True, repr=False)
class Advice(Result):
    """What to charge next, by a learner replayed over a log."""

    price: Any
    """The latest in the log."""
    gradient: Estimate | None
    """Of profit at that price, from the customers since it was last set. None if there are none to use."""
    next_price: Any
    """What to charge now. While the latest window is unfinished, that is `price`."""
    ready: bool
    """Whether the log's last customer closed a window."""
    pending_price: Any
    """While it is unfinished: what the last window at this price advised, if that was not charged."""
    customers: int
    """Behind the gradient."""
    timeout: float | None
    """If nobody joins for this long after the last customer, the learner would cut the price."""
    origin: float
    """When the queue was taken to be empty."""
    warnings: tuple[str, ...]

    _headline: ClassVar = ("price", "gradient", "next_price", "ready", "pending_price")

    def _rows(self) -> Iterator[Row]:
        yield fields(self, *self._headline, "customers")

    def _draw(self) -> Any:
        from jaxqueue._plots.runs import advice

        return advice(self._context, self.next_price)


def advise(
    log: Any,
    scenario: Scenario | str | PathLike[str],
    *,
    method: str | None = None,
    price: float | None = None,
    origin: float | None = None,
    closed_after: float | None = None,
) -> Advice:
    """Replay the scenario's learner over a log, in float64, and say what to charge next.

    Where the log shows another price than the learner set, the learner goes on from the one charged.

    Args:
        log: A `Log`, a file or a data frame, in the scenario's units of time and money.
        method: Instead of the scenario's.
        price: What everyone paid, for a log that records no price.
        origin: When the empty queue opened. By default 0, for plain numbers that start near it; for
            others, the first customer opens it.
        closed_after: A longer gap between arrivals means that the queue was closed.
    """
    log = priced(as_log(log), price)
    scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    with jax.enable_x64():
        bounds, start = bounds_of(scenario), scenario.start
        rows, origin = _rows(log, scenario, origin, closed_after)
        latest = with_entries(start, np.asarray(rows.price[-1]))
        vet(scenario.queue, [latest, *range_prices(bounds, start)])
        vetted_case(queue := scenario.queue, latest, PRICE)
        settings = learning_settings(scenario, method)
        learner = learner_for(
            queue, bounds, **{key: settings.get(key) for key in ("method", "step", "window")}
        )
        (fit := prepared(queue, queue.joining, start, bounds)).require_gradient()
        cells = 2 ** (fit.cells - 1).bit_length()
        joining = CustomJoining(fit.joining, cells) if cells > fit.joining.table_cells else fit.joining
        learner = eqx.tree_at(lambda x: x.joining, learner, joining)
        require_sensible_schedules(learner, np.arange(1.0, 3))
        state, trace = feed(learner, learner.init(start), rows)
        next_price, timeout = jax.device_get((state.price, state.timeout))
        warnings = [*log.warnings, *_doubts(log, queue, rows, trace)]
    if not np.all(np.isfinite(entries(next_price))):
        raise ValueError(
            "The next price is not a number. Check the scenario's step and window, and the arrivals."
        )
    changed = np.append(True, np.diff(rows.price.reshape(log.rows_used, -1), axis=0).any(axis=1))
    first = np.flatnonzero(changed | trace.as_advised)[-1]
    recent = jax.tree.map(lambda x: x[first:], trace.terms)
    ready = bool(trace.closes[-1])
    ignored = [] if ready else first + 1 + np.flatnonzero(trace.closes[first:-1])
    return Advice(
        price=for_users(latest),
        gradient=_gradient(recent, float(queue.holding_cost)),
        next_price=for_users(next_price),
        ready=ready,
        pending_price=for_users(with_entries(start, trace.advised[ignored[-1]])) if len(ignored) else None,
        customers=int(recent.customers.sum()),
        timeout=float(timeout) if np.isfinite(timeout) else None,
        origin=origin,
        warnings=(*map(warn, warnings), *warn_of_unused_target(scenario, "advise")),
    )._with_context(log)


def _rows(
    log: Log, scenario: Scenario, origin: float | None, closed_after: float | None
) -> tuple[Rows, float]:
    prices = log.tariff if scenario.waits else log.price
    if scenario.waits and (prices is None or prices.shape[1] != len(scenario.waits)):
        raise ValueError(
            f"The scenario has a tariff, so the log needs the prices in force at each arrival, in columns "
            f"tariff_0 to tariff_{len(scenario.waits) - 1}."
        )
    if not scenario.waits and log.tariff is not None:
        raise ValueError("The log has a tariff. Give the scenario its waits, under [price].")
    if prices is None:
        raise ValueError("The log has no prices. Name their column with --price-column, or give --price.")
    if np.any(wrong := (prices < 0).reshape(log.rows_used, -1).any(axis=1)):
        raise ValueError(f"The price is negative on {name_lines(log.line[wrong])}. Mend or remove it.")
    opens = np.zeros(log.rows_used, bool)
    opens[sitting_starts(log, scenario.queue.servers, closed_after)] = True
    first, last = float(log.arrival[0]), float(log.arrival[-1])
    if (
        origin is None
        and not log.clock
        and 0 <= first <= max(last - first, 100 * scenario.queue.service.mean)
    ):
        origin = 0.0
    opens[0] = origin is None
    origin = first if origin is None else float(real("origin", origin))
    if origin > first:
        raise ValueError(f"origin must not be after the first arrival, at {first:g}; got {origin:g}.")
    return Rows(np.diff(log.arrival, prepend=origin), log.service, prices, opens), origin


def _doubts(log: Log, queue: Queue, rows: Rows, trace: Trace) -> list[str]:
    """Refuse a log that the scenario says cannot happen, and point out one that it hardly describes."""
    counted, doubts = ~rows.opens, []
    waits = np.maximum(trace.terms.wait, 0)
    paid, with_no_wait = trace.terms.payment, rows.price.reshape(log.rows_used, -1)[:, 0]
    chance = np.minimum(
        probe(queue.joining, np.asarray(paid), waits).values, probe(queue.joining, with_no_wait, 0.0).values
    )
    if np.any(impossible := counted & ~(chance >= negligible())):
        raise ValueError(
            f"By the scenario nobody joins at the price and wait on {name_lines(log.line[impossible])}. "
            "Check that it is in the log's units, or estimate it from the log with fit."
        )
    ratio = float(np.mean(log.service) / queue.service.mean)
    if log.rows_used >= 10 and not 0.1 < ratio < 10:
        doubts.append(
            f"Services in the log are {ratio:.3g} times the scenario's mean. Are their units the same?"
        )
    if log.wait is not None and np.abs(waits - log.wait)[counted].sum() > 0.1 * np.sum(
        log.wait + log.service
    ):
        doubts.append(
            f"The recorded waits are not those of servers = {queue.servers}, first come first served, so the "
            "advice may be wrong. Check the scenario's servers."
        )
    if (closures := int(rows.opens[1:].sum())) > 0:
        doubts.append(f"{closures:,} long gaps were taken for closed hours. --closed-after sets the limit.")
    return doubts


def _gradient(terms: Any, holding_cost: float) -> Estimate | None:
    """With a standard error by batch means."""
    count = len(terms.time)
    if not terms.time.sum() > 0:
        return None
    starts = np.linspace(0, count, int(np.clip(count // _BATCH, 1, _MOST_BATCHES)) + 1)[:-1].astype(int)
    sums = jax.tree.map(lambda x: np.add.reduceat(x, starts).reshape(len(starts), -1), terms)

    def statistics(sums: Any) -> dict[str, np.ndarray]:
        slope = gradient(sums, holding_cost)
        return {"gradient": slope.reshape(len(slope), *np.shape(terms.d_time)[1:])}

    return jackknife(statistics, sums)["gradient"]
