"""Every pair of features, through every route, against a simulation by thinning.

Each result must be within its stated error, or be refused or warned of by name, as the manual's table says.
A few combinations run by default and more are marked slow. To run them all, with numbers of your choosing:

    JAXQUEUE_COMBINATIONS=SEED pytest tests/combinations -n auto --dist load
"""

import contextlib
import functools
import itertools
import math
import os
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from combinations import thinning
from combinations.features import FEATURES, LEARNERS, covering, pairs_in
from combinations.support_table import ROWS, TABLE, answers

import jaxqueue as jq

SIGMAS = 4.5  # a right result is further out once in 150,000 comparisons, of which a whole run makes 2,000
SHIFT = 0.04  # of the reference's central differences
CURVATURE = 0.005  # their error from that, as a share of the figure
SHORT = 12  # customers in a short run
SHARES = ("joining_fraction", "utilization", "abandonment", "service_level")
REFUSALS = (
    "no exact answer|tariff cannot go with|cannot learn a tariff|'model' (cannot|needs)|has no parameters"
    "|price function works in|both the wait and in_system"
)
HARMLESS = (
    "Closed periods stay closed|lies on the (min|max)|gradient is from differences|best tariff is not known"
    "|solver's error estimate is"  # which is then the error that the figures are held to
)

WIDE = os.environ.get("JAXQUEUE_COMBINATIONS")


def claims(kinds):
    """The pairs of features that these kinds hold, and the cells of the table that they fall under."""
    rows = [label for label, applies in ROWS.items() if applies(kinds)]
    return pairs_in(kinds) | set(itertools.product(rows, ("solve", kinds["route"])))


COMBINATIONS = covering(claims, lambda kinds: "no" in answers(kinds, kinds["route"]), seed=int(WIDE or 0))


def mean_of(terms):
    terms = np.asarray(terms)
    return jq.Estimate(terms.mean(), terms.std(ddof=1) / math.sqrt(terms.size))


def assert_agree(name, ours, theirs, slack=0.0):
    allowed = SIGMAS * math.hypot(ours.stderr, theirs.stderr) + slack + 1e-9 * abs(theirs.value)
    assert abs(ours.value - theirs.value) <= allowed, f"{name} is {ours}, against {theirs}"


class Reference:
    """The figures of one kind of run by thinning, and the slope of one of them in the combination's shift."""

    def __init__(self, case, terms=thinning.pooled, prices=None, **run):
        self.case, self.terms = case, terms
        self.sums = functools.cache(
            lambda shift: thinning.thin(case.world(shift, prices), within=case.within, seed=case.seed, **run)
        )

    def figure(self, name):
        return mean_of(self.terms(self.sums(0.0), name))

    def slope(self, name):
        above, below = (self.terms(self.sums(shift), name) for shift in (SHIFT, -SHIFT))
        return mean_of((above - below) / (2 * SHIFT))

    def assert_figures(self, found):
        """The slack is what ten customers would change, since the reference may have seen no rare event."""
        joined = self.sums(0.0)["joined"].sum()
        rare = 10 / max(joined, 1)
        for name, ours in found.items():
            if name == "mean_wait" and not joined:  # as when a backlog puts everybody off for the whole run
                continue
            assert_agree(
                name,
                ours,
                self.figure(name),
                rare
                * {"mean_wait": self.case.mean_service, "mean_waiting": self.case.servers}.get(
                    name, name in SHARES
                ),
            )

    def assert_slope(self, ours, name="objective", scale="revenue"):
        assert_agree("the gradient", ours, self.slope(name), CURVATURE * self.figure(scale).value)


def long_run(case, prices=None):
    """After a warm-up, and over whole cycles."""
    services = np.array([10 + 50 / case.servers, 10 + 500 / case.servers])
    start, length = np.ceil(services * case.mean_service / case.cycle) * case.cycle
    return Reference(case, prices=prices, lanes=1024, start=start, end=start + length)


def short_run(case, cycles, terms=thinning.pooled):
    length = {"end": cycles * case.cycle} if cycles else {"customers": SHORT}
    return Reference(case, terms, lanes=40_000 // case.servers, workload=case.workload, **length)


def up_to_horizon(case, terms=thinning.pooled):
    lanes = int(50_000 / case.servers / max(case.horizon / case.mean_service / 8, 1))
    return Reference(case, terms, lanes=lanes, workload=case.workload, end=case.horizon, clock=case.time)


def horizon_of(case):
    """The arguments for the combination's horizon, or none if it has none."""
    given = {"horizon": case.horizon, "time": case.time, "workload": case.workload}
    return given if case.kinds["length"] == "horizon" else {}


def has_wild_waits(case):
    """Whether waits have so long a tail that the reference's own error means nothing."""
    return (case.kinds["law"], case.kinds["joining"]) == ("long tail", "no balking")


def bounded_shares(case):
    """Those that must lie in [0, 1]. Where the price falls, more may join than would with no wait."""
    return ("joining_fraction", "utilization") if case.kinds["price"] == "function" else SHARES


def comparable(case):
    return [
        name
        for name in thinning.RATIOS
        if not (has_wild_waits(case) and name in ("mean_wait", "mean_waiting", "profit", "objective"))
    ]


@contextlib.contextmanager
def warned(expected="^$"):
    """Yields a list that gets the warnings which match. Any other is a failure, unless it is harmless."""
    matched = []
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        yield matched
    messages = [str(warning.message) for warning in raised if warning.category is jq.QueueWarning]
    matched += [message for message in messages if re.search(expected, message)]
    assert [
        message for message in messages if message not in matched and not re.search(HARMLESS, message)
    ] == []


def by_solve(case, reference):
    with warned():
        exact = jq.solve(
            case.queue(), case.price(), wrt=case.wrt, within=case.within, objective=case.objective
        )
    values = {name: getattr(exact, name) for name in comparable(case)}
    assert all(0 <= values[name] <= 1 for name in bounded_shares(case))
    reference.assert_figures({name: jq.Estimate(x, exact.error * abs(x)) for name, x in values.items()})
    if not has_wild_waits(case):
        reference.assert_slope(case.along_shift(jq.Estimate(exact.gradient, 0.0)))
    return exact


def by_simulate(case, reference, exact):
    options, is_short = (
        {"wrt": case.wrt, "within": case.within, "workload": case.workload, "objective": case.objective},
        is_short_run(case),
    )
    if is_short:
        options |= {"customers": SHORT, "warmup": 0, "replications": 8192}
    if horizon_of(case):
        options |= horizon_of(case) | {"replications": 4096}
        reference, exact = up_to_horizon(case), None
    with warned("too long a tail|longer warmup" if is_short else "too long a tail") as doubts:
        run = jq.simulate(case.queue(), case.price(), jax.random.key(case.seed), **options)
    for figures in (run, *(run.periods or ())):
        assert all(
            0 <= share.value <= 1 for name in bounded_shares(case) if (share := getattr(figures, name))
        )
    if has_long_tail := any("tail" in doubt for doubt in doubts):
        assert case.kinds["law"] == "long tail" or case.kinds["joining"] == "no balking"
    assert has_long_tail or not (has_wild_waits(case) and case.servers == 1)
    names = comparable(case)
    if is_short:
        assert any("warmup" in doubt for doubt in doubts), "a run this short is no long run"
        reference, exact = short_run(case, run.cycles), None
        names = [name for name in names if name not in (*SHARES, "mean_waiting")]
    reference.assert_figures({name: getattr(run, name) for name in names})
    if not has_wild_waits(case):
        reference.assert_slope(case.along_shift(run.gradient))
    if exact and not has_long_tail:  # which is a far sharper test than the reference can make
        for name in names:
            truth = getattr(exact, name)
            assert_agree(name, getattr(run, name), jq.Estimate(truth, 0), 1e-4 * abs(truth))
        truth = case.along_shift(jq.Estimate(exact.gradient, 0.0))
        assert_agree("the exact gradient", case.along_shift(run.gradient), truth, 1e-3 * exact.revenue)


def is_short_run(case):
    return case.kinds["length"] == "short"


def with_slope(function, mode):
    """A function of the shift that gives a number and more, as one that gives its slope at 0 and the more."""
    if mode == "reverse":
        return jax.grad(function, has_aux=True)(0.0)
    return jax.jvp(function, (0.0,), (1.0,), has_aux=True)[1:]


def by_pure_functions(case, reference, _):
    size = {"customers": SHORT, "warmup": 0} if is_short_run(case) else {"customers": 4000}
    size |= {"workload": case.workload} | horizon_of(case)
    # A few customers' rewards come from their compensators, so one path's ratio has a mean of its own.
    has_own_ratio = is_short_run(case) and not case.has_timetable
    has_own_ratio &= case.kinds["price"] == "function" or case.objective != "profit"
    target = "throughput" if has_own_ratio else "objective"

    def one_path(key):
        def profit(shift):
            options = {"within": case.within, "objective": case.objective}
            figures = jq.figures(case.queue(shift), case.price(shift), key, **options, **size)
            return getattr(figures, target), figures

        return with_slope(profit, case.kinds["route"])

    keys = jax.random.split(jax.random.key(case.seed), 64 if case.kinds["length"] == "long" else 2048)
    with warned():
        slopes, paths = jax.jit(jax.vmap(one_path))(keys)
    assert all(
        np.all((getattr(paths, name) >= 0) & (getattr(paths, name) <= 1)) for name in bounded_shares(case)
    )
    names = comparable(case)
    if is_short_run(case):
        cycles = None
        if case.has_timetable:
            with warnings.catch_warnings(action="ignore"):
                cycles = jq.simulate(
                    case.queue(), case.price(), keys[0], gradient=False, replications=1, **size
                ).cycles
        # The mean of a path's ratio is only comparable if both divide by the same thing: the time.
        reference = short_run(case, cycles, thinning.by_lane)
    if horizon_of(case):
        reference = up_to_horizon(case, thinning.by_lane)
    if case.kinds["length"] != "long":
        names = [target] if has_own_ratio else [name for name in names if thinning.RATIOS[name][1] == "time"]
        names = [name for name in names if name != "mean_waiting" or horizon_of(case)]
    reference.assert_figures({name: mean_of(getattr(paths, name)) for name in names})
    if not has_wild_waits(case):
        reference.assert_slope(mean_of(slopes), target, "throughput" if has_own_ratio else "revenue")


def by_replay(case, *_):
    customers, lanes = (SHORT, 8192) if is_short_run(case) else (150, 1024)
    uniforms, quantiles = np.random.default_rng(case.seed).uniform(1e-9, 1, (2, lanes, customers))

    def one_path(uniforms, quantiles):
        def throughput(shift):
            queue = case.queue(shift)
            services = jax.vmap(queue.service.quantile)(quantiles)
            path = jq.replay(queue, case.price(shift), uniforms, services, case.workload, time=case.time)
            rate = customers / path.interarrival.sum()
            return rate, {"throughput": rate, "mean_wait": path.wait.mean()}

        return with_slope(throughput, ("forward", "reverse")[case.seed % 2])

    with warned("derivative of replay") as doubts:
        slopes, paths = jax.jit(jax.vmap(one_path))(jnp.asarray(uniforms), jnp.asarray(quantiles))
    reference = Reference(
        case, thinning.by_lane, lanes=lanes, workload=case.workload, customers=customers, clock=case.time
    )
    reference.assert_figures({name: mean_of(x) for name, x in paths.items() if name in comparable(case)})
    if case.kinds["wrt"] != "costs":  # on which no path depends
        assert bool(doubts) == ("values only" in answers(case.kinds, "replay"))
    if not doubts:
        reference.assert_slope(mean_of(slopes), "throughput", "throughput")


def by_check(case, reference, _):
    options = {"wrt": case.wrt, "customers": 300 if is_short_run(case) else 3000, "objective": case.objective}
    if horizon_of(case):
        options, reference = options | horizon_of(case) | {"replications": 256}, up_to_horizon(case)
    with warned("too long a tail") as doubts:
        result = jq.check(case.queue(), case.price(), jax.random.key(case.seed), **options)
    assert result.passed or doubts, result.gradients
    for gradient in result.gradients.values() if not has_wild_waits(case) else ():
        reference.assert_slope(case.along_shift(gradient))


def by_learner(case, *_):
    queue, method, gap = case.queue(), case.kinds["route"], case.mean_service / case.servers
    is_brief = is_short_run(case) or case.kinds["rate"] == "under a customer a cycle"  # which is slow to run
    horizon = math.ceil((600 if is_brief else 10_000) * gap / case.cycle) * case.cycle
    options = {"bounds": case.bounds, "start": case.price(), "horizon": horizon, "method": method}
    if method == "paper":  # whose settings have units
        options |= {"step": f"{case.money * gap} / k**0.75", "window": f"{30 * gap} * log(k + 1)"}
    with warned("below the best profit|too long a tail") as doubts:
        run = jq.learn(queue, jax.random.key(case.seed), replications=16, **options)
    final = long_run(case, run.final_price.mean)
    if run.regret is None:
        assert case.kinds["price"] in ("tariff", "by count")
        assert "no" in answers(case.kinds, "solve")
        assert_improves(final.figure("profit"), long_run(case).figure("profit"), final)
        return
    if has_wild_waits(case) and case.holding:
        return
    best_prices = getattr(
        run.optimal_price, "prices", getattr(run.optimal_price, "values", run.optimal_price)
    )
    best, takings = long_run(case, best_prices).figure("profit"), final.figure("revenue").value
    stderr = 0.0 if run.reference == "exact" else run.realized_regret.stderr / horizon
    assert_agree("optimal_profit", jq.Estimate(run.optimal_profit, stderr), best)
    assert_improves(best, final.figure("profit"), final, share=0.002)
    if not (doubts or is_brief):
        assert_improves(final.figure("profit"), best, final)
    # What was really earned differs from the long-run profits of the prices charged only by transients.
    assert_agree(
        "realized_regret",
        run.realized_regret,
        run.regret,
        takings * (0.003 * horizon + 5 * case.mean_service),
    )


def assert_improves(profit, other, reference, share=0.03):
    """That a profit is no more than this share of the revenue below another."""
    allowed = SIGMAS * math.hypot(profit.stderr, other.stderr) + share * reference.figure("revenue").value
    assert profit.value >= other.value - allowed, f"{profit} is well below {other}"


ROUTES = {
    "simulate": by_simulate,
    "forward": by_pure_functions,
    "reverse": by_pure_functions,
    "replay": by_replay,
    "check": by_check,
} | dict.fromkeys(LEARNERS, by_learner)


def as_the_table_says(case, route, function, *arguments):
    if "no" not in answers(case.kinds, route):
        return function(case, *arguments)
    with pytest.raises(ValueError, match=REFUSALS):
        function(case, *arguments)


def takes_minutes(case):
    """Whether the case has a timetable, with a lumpy law to solve or a slow search, learner or memory."""
    kinds = case.kinds
    is_simulated = "no" in answers(kinds, "solve")
    return case.has_timetable and (
        (kinds["law"] in ("empirical", "bounded") and not is_simulated)
        or (kinds["route"] in LEARNERS and is_simulated)
        or kinds["route"] == "blind"
        or kinds["rate"] == "under a customer a cycle"
    )


def selected():
    """All if they were asked for. Otherwise every refusal, and each route once."""
    seen = dict.fromkeys(ROUTES, 0)
    for case in COMBINATIONS:
        route = case.kinds["route"]
        is_refused = "no" in answers(case.kinds, route)
        if not (WIDE or is_refused) and takes_minutes(case):
            continue
        seen[route] += not is_refused
        if WIDE or is_refused or (seen[route] == 1 and route in ("forward", "adaptive")):
            yield case
        elif seen[route] == 1:
            yield pytest.param(case, marks=pytest.mark.slow)


@pytest.mark.parametrize("case", list(selected()), ids=repr)
def test_combination(case):
    reference, route = long_run(case), case.kinds["route"]
    exact = as_the_table_says(case, "solve", by_solve, reference)
    as_the_table_says(case, route, ROUTES[route], reference, exact)


def test_the_combinations_hold_every_pair_of_features_and_every_cell_of_the_table():
    wanted = {
        ((first, a), (second, b))
        for first, second in itertools.combinations(FEATURES, 2)
        for a, b in itertools.product(FEATURES[first], FEATURES[second])
    }
    assert set().union(*(claims(case.drawn) for case in COMBINATIONS)) == wanted | set(TABLE)
