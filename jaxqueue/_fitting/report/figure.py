"""The figure of a `Fit`, which sets the model against the log that it came from."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxqueue._fitting.cycle import DemandCycle
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._fitting.observed.gaps import Gaps, Recorded
from jaxqueue._fitting.observed.service import law_of
from jaxqueue._fitting.periods.slots import slot_totals, slots_of
from jaxqueue._logs.log import Floats
from jaxqueue._model.support import is_solvable
from jaxqueue._optimum.best_price import exact_profit_curve
from jaxqueue._plots.style import TRUTH, panels
from jaxqueue._units import DAY, HOUR, clock_time, number

_BINS = 12  # the most bins of prices or of waits


class _BinnedRate(NamedTuple):
    """The rate of joining in a bin of prices or of waits whose mean is `at`, as seen and as fitted."""

    at: float
    seen: float
    stderr: float
    fitted: float


def fit_figure(result: Any) -> Figure:
    """Returns the figure of a `Fit`, leaving out any panel for which the fit has no estimates.

    The panels show the arrival rate and the best prices by the hour, the customers lost by the hour, the
    drift of demand, the service times, the rate of joining by wait and by price, and the revenue by price.
    """
    evidence = result._evidence
    units, cycle, demand = evidence.units, evidence.cycle, evidence.demand
    time, per = f" ({units.of_time.plural})" if units.of_time.name else "", units.of_rate.per
    price = f"price {units.of_price.per}" if units.of_price else "price"
    drawings: dict[tuple[str, str], Callable[[Any, Any], None]] = {}
    if cycle and demand and result.joining_rate:
        when = (
            "day of the week" if cycle.days > 1 else "time of day" if cycle.has_clock else "time of the cycle"
        )
        drawings[when, f"customers {'coming' if result.arrival_rate else 'joining with no wait,'} {per}"] = (
            _draw_hours
        )
        if result.timetable and any(result.timetable.prices):
            drawings[when, f"best {price}"] = _draw_prices
    if result.lost and result.lost.by_hour and result.lost.customers.value > 2 * result.lost.customers.stderr:
        drawings["time of day", "customers lost in the whole log"] = _draw_losses
    if demand and demand.drift and demand.drift.is_evident:
        when = (
            "day of the log"
            if evidence.log.clock
            else f"time ({evidence.log.unit})"
            if evidence.log.unit
            else "time"
        )
        drawings[when, "demand over its level at the end"] = _draw_drift
    drawings[f"service time{time}", "share that take no longer"] = _draw_services
    if demand and evidence.gaps.is_plain.any():
        if result.waiting_room:
            drawings[f"wait on offer{time}", f"customers joining {per}"] = functools.partial(
                _draw_rates, _rates_by_wait, 1 / units.of_time.length
            )
        if np.ptp(evidence.gaps.price):
            drawings[price, f"customers joining {per}"] = functools.partial(
                _draw_rates, _rates_by_price, units.price_factor
            )
    if result.recommended_price and result.scenario and is_solvable(evidence.queue):
        closes = result.timetable and not evidence.gaps.periods.is_open.all()
        whole = ", closed hours included" if closes else ""
        drawings[f"flat {price}" if result.timetable else price, f"revenue {per}{whole}"] = _draw_revenue

    figure, axes = panels(*drawings)
    if len(axes) > 3:
        figure.set_size_inches(4.8 * (columns := (len(axes) + 1) // 2), 7.2)
        for panel, place in zip(axes, figure.add_gridspec(2, columns), strict=False):  # type: ignore[call-overload]
            panel.set_subplotspec(place)
    with jax.enable_x64(), np.errstate(all="ignore"):
        for panel, draw in zip(axes, drawings.values(), strict=True):
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6)))
            draw(panel, result)
            panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    return figure


def _draw_steps(panel: Any, cycle: DemandCycle, starts: Floats, values: Any, **style: Any) -> None:
    """Draws each period's value as steps over the cycle, or as a band if `style` has a `baseline`."""
    index = np.arange(-1, len(starts))
    baseline = np.asarray(style.pop("baseline"))[index] if "baseline" in style else None
    panel.stairs(np.asarray(values)[index], [0, *starts, cycle.length], baseline=baseline, **style)
    panel.set_xlim(0, cycle.length)
    if cycle.days > 1:
        panel.set_xticks(cycle.day * np.arange(7), map(cycle.day_name, range(7)), ha="left")
    elif cycle.has_clock:
        panel.set_xticks(ticks := np.linspace(0, cycle.day, 7), map(cycle.time_of_day, ticks))


def _draw_hours(panel: Any, result: Any) -> None:
    """Draws the fitted arrival rate against each hour's customers, divided by their chance of joining."""
    evidence = result._evidence
    cycle, demand, periods = evidence.cycle, evidence.demand, evidence.gaps.periods
    mean = (result.arrival_rate or result.joining_rate).value * evidence.units.of_rate.length
    hours = slots_of(cycle, cycle.steps[0])
    totals = slot_totals(demand.model.form, demand.point, evidence.gaps, cycle, hours)
    seen = totals.counts.ravel() > 0
    counts, scale = (
        totals.counts.ravel()[seen],
        mean / np.exp(demand.point[0]) / totals.exposures.ravel()[seen],
    )
    style = {"fmt": "o", "markersize": 4 if cycle.days == 1 else 2, "elinewidth": 1.5 / cycle.days**0.5}
    middles, errors = (hours.starts + hours.lengths / 2)[seen], 1.96 * np.sqrt(counts) * scale
    panel.errorbar(middles, counts * scale, errors, label="log, with 95% intervals", **style)
    rates = mean * periods.shares(demand.contrasts)[periods.levels]
    _draw_steps(panel, cycle, periods.starts, rates, label="fitted", zorder=3, **TRUTH)


def _draw_prices(panel: Any, result: Any) -> None:
    """Draws the best price in each period with its interval, against the best flat price."""
    factor, cycle, timetable = result._evidence.units.price_factor, result._evidence.cycle, result.timetable
    value, low, high = factor * np.array([price or [np.nan] * 3 for price in timetable.prices]).T
    steps = functools.partial(_draw_steps, panel, cycle, timetable.starts, color="C1")
    steps(value, linewidth=1.8, label="timetable")
    steps(high, baseline=low, fill=True, alpha=0.3, linewidth=0, label="95% interval")
    panel.axhline(factor * result.recommended_price.value, label="flat", **TRUTH)


def _draw_losses(panel: Any, result: Any) -> None:
    """Draws the customers who were lost in each hour of the day."""
    values, errors = np.array([(hour.value, hour.stderr) for hour in result.lost.by_hour]).T
    panel.bar(np.arange(24), values, 0.9, align="edge", yerr=1.96 * errors if errors.any() else None)
    panel.set_xticks(ticks := np.arange(0, 25, 4), [clock_time(HOUR * tick) for tick in ticks])


def _draw_drift(panel: Any, result: Any) -> None:
    """Draws the trend and the random walk of demand, with their 95% band."""
    demand = result._evidence.demand
    drift, clock = demand.drift, result._evidence.log.clock
    times = (drift.days + 0.5) * demand.prior.day / (DAY if clock else 1)
    low, high = np.exp(drift.smooth + 1.96 * np.outer([-1, 1], drift.smooth_errors))
    panel.fill_between(times, low, high, alpha=0.3, linewidth=0, label="95% interval")
    panel.plot(times, np.exp(drift.smooth), label="fitted", **TRUTH)


def _draw_services(panel: Any, result: Any) -> None:
    """Draws the distribution function of the logged service times against that of the fitted law."""
    log, table, length = result._evidence.log, result._evidence.service, result._evidence.units.of_time.length
    times = np.linspace(0, 1.1 * result.service["p99"] or 1, 400)
    shares = np.searchsorted(np.sort(log.service), times, side="right") / log.rows_used
    panel.plot(times / length, shares, linewidth=2.5, label="log")
    if table:
        shares = 1 - law_of(table).survival(times + result.changeover)
        panel.plot(times / length, shares, label=f"fitted, {table['family']}", **TRUTH)


def _draw_rates(find: Callable[..., list[_BinnedRate]], factor: float, panel: Any, result: Any) -> None:
    """Draws the seen and fitted rates in the bins that `find` gives, with their positions times `factor`."""
    demand, gaps = result._evidence.demand, result._evidence.gaps
    bins = find(demand.model.form, demand.point, gaps.take(gaps.is_plain))
    at, per = np.array([x.at for x in bins]), result._evidence.units.of_rate.length
    seen, stderr, model = per * np.reshape([(x.seen, x.stderr, x.fitted) for x in bins], (-1, 3)).T
    panel.errorbar(factor * at, seen, 1.96 * stderr, fmt="o", markersize=4, label="log, with 95% intervals")
    panel.plot(factor * at, model, marker="_", label="fitted, over the same times", **TRUTH)


def _draw_revenue(panel: Any, result: Any) -> None:
    """Draws revenue against the flat price, with the prices seen and the recommended one's interval."""
    evidence, best, bounds = result._evidence, result.recommended_price, result.scenario.bounds
    factor, seen = evidence.units.price_factor, evidence.log.price
    scale = evidence.units.of_rate.length * (result.mean_service if result.price_is_rate else 1)
    prices, curve = np.linspace(bounds[0], bounds[1], 300), exact_profit_curve(evidence.queue, bounds)
    panel.plot(factor * prices, scale * curve(prices), label="fitted", **TRUTH)
    panel.axvspan(factor * seen.min(), factor * seen.max(), color="grey", alpha=0.15, label="prices seen")
    panel.axvspan(
        factor * best.low, factor * best.high, color="C1", alpha=0.35, linewidth=0, label="95% interval"
    )
    label = f"recommended, {evidence.units.amount(best.value)}"
    panel.plot(factor * best.value, scale * curve(best.value), "o", color="C1", label=label)


def _rates_by_price(form: JoiningForm, point: Floats, gaps: Gaps) -> list[_BinnedRate]:
    """Returns the rate of joining in each bin of prices."""
    bins = np.searchsorted(_bin_edges(gaps.price), gaps.price)
    parts = (gaps.take(bins == index) for index in np.unique(bins))
    return [
        _binned_rate(form, point, part, part.price[part.is_finished]) for part in parts if part.length.any()
    ]


def _rates_by_wait(form: JoiningForm, point: Floats, gaps: Gaps) -> list[_BinnedRate]:
    """Returns the rate of joining in each bin of waits.

    A gap drains through several bins, and idle time counts as a wait below 0.
    """
    rates, wait, last = [], gaps.wait, gaps.quoted - gaps.length
    edges = np.union1d(_bin_edges(wait[wait > 0]), 0)
    for low, high in itertools.pairwise(edges):
        top = np.minimum(gaps.quoted, high)
        length = top - np.maximum(last, low)
        joined = wait[(low < wait) & (wait <= high) & gaps.is_finished]
        if len(joined) and (length > 0).any():
            parts = gaps._replace(start=gaps.start + gaps.quoted - top, quoted=top, length=length)
            rates.append(_binned_rate(form, point, parts.take(length > 0), joined))
    return rates


def _binned_rate(form: JoiningForm, point: Floats, stretches: Gaps, joined: Floats) -> _BinnedRate:
    """Returns the seen and fitted rate over these stretches, given each joiner's price or wait."""
    expected = rescaled_gaps(form, point, stretches).sum()
    # An hour counts in proportion to its arrival rate, so that these are the rates of an average hour.
    time = rescaled_gaps(form, point, stretches._replace(recorded=Recorded.EVERYONE)).sum() / np.exp(point[0])
    return _BinnedRate(joined.mean(), len(joined) / time, np.sqrt(len(joined)) / time, expected / time)


def _bin_edges(values: Floats) -> Floats:
    """Returns the edges of bins with about equally many values. Each bin includes its upper edge."""
    bins = min(_BINS, len(values) // 20 + 1)
    return np.unique([-np.inf, *np.sort(values)[np.arange(1, bins) * len(values) // bins], np.inf])
