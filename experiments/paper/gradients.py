"""Routes to the gradient of revenue, and the error of each for the same number of simulated customers."""

import jax
import numpy as np

import jaxqueue as jq
from experiments.manual import cell, table
from experiments.paper.drawing import finish, panels
from experiments.paper.examples import EXAMPLES
from experiments.paper.study import Result, Row, Size

WORK = 100_000  # customers simulated, over all the paths that a route needs
_CUSTOMERS = 2000  # in each of the replications that measure a variance
_NUDGES = np.geomspace(0.04, 0.5, 12)  # as shares of the price
_SIGMAS = 4  # a smaller bias cannot be told from noise, and counts as none
# Their names in `jq.check`, and how many paths each needs.
_CHECKED = {
    "pathwise": ("forward", 1),
    "difference, common draws": ("finite_difference", 2),
    "likelihood ratio": ("likelihood_ratio", 1),
}
_INDEPENDENT = "difference, independent draws"


def _checked(queue: jq.Queue, price: float, key: jax.Array, size: Size) -> list[Row]:
    found = jq.check(queue, price, key, customers=_CUSTOMERS, replications=size.replications).gradients
    rows = []
    for route, (name, paths) in _CHECKED.items():
        gradient = found[name]
        bias = gradient.error if abs(gradient.error) > _SIGMAS * gradient.stderr else 0.0
        error = np.sqrt(bias**2 + gradient.variance * paths / WORK)
        estimate = {"estimate": gradient.value, "estimate_se": gradient.stderr}
        rows.append({"route": route, "error": error, "bias": bias} | estimate)
    return rows


def _independent(queue: jq.Queue, price: float, key: jax.Array, size: Size) -> Row:
    """A central difference of two separate simulations, at the width that gives the least error."""
    nudges, sizes = price * _NUDGES, {"customers": _CUSTOMERS, "replications": size.replications}
    prices = np.concatenate([price + nudges, price - nudges])
    sweep = jq.sweep(queue, prices, key, estimator="paper", gradient=False, progress=False, **sizes)
    variances = np.array([row.revenue.stderr**2 * row.customers * row.replications for row in sweep.rows])
    above, below = np.reshape([jq.solve(queue, p).revenue for p in prices], (2, -1))
    bias = (above - below) / (2 * nudges) - jq.solve(queue, price).gradient
    variance = variances.reshape(2, -1).sum(axis=0) / (WORK / 2) / (2 * nudges) ** 2
    errors = np.sqrt(bias**2 + variance)
    best = errors.argmin()
    return {"route": _INDEPENDENT, "error": errors[best], "bias": bias[best], "nudge": nudges[best]}


def run(size: Size) -> Result:
    cases = [(example, 1.0, "best price") for example in size.examples]
    if size.variants is None:
        cases += [(EXAMPLES[2], 0.75, "heavy load"), (EXAMPLES[2], 1.5, "light load")]
    rows, labels = [], []
    for example, factor, label in cases:
        price = factor * example.best.price
        case = {"example": example.number, "price": price, "exact": jq.solve(example.queue, price).gradient}
        arguments = (example.queue, price, example.key, size)
        rows += [case | row for row in (*_checked(*arguments), _independent(*arguments))]
        labels.append(f"{example.name}\n{label}\np = {price:.1f}")

    figure, ((panel,),) = panels(1, 1, height=3.8)
    for i, route in enumerate((*_CHECKED, _INDEPENDENT)):
        errors = [row["error"] for row in rows if row["route"] == route]
        panel.bar(np.arange(len(cases)) + 0.2 * (i - 1.5), errors, 0.19, label=route, log=True)
    panel.set_xticks(range(len(cases)), labels)
    panel.margins(y=0.25)
    title = f"Error in the gradient of revenue, for {WORK:,} simulated customers"
    finish(panel, title, "queue", "root mean square error", ncols=4, loc="upper center", columnspacing=1)
    return Result(rows, figure, _tables(rows))


def _tables(rows: list[Row]) -> dict[str, str]:
    routes = (*_CHECKED, _INDEPENDENT)
    cases = [rows[i : i + len(routes)] for i in range(0, len(rows), len(routes))]
    lines = (
        [own[0]["example"], f"{own[0]['price']:.1f}", *(cell(row, "error", ".4f") for row in own)]
        for own in cases
    )
    return {"gradients": table(["Example", "Price", *map(str.capitalize, routes)], lines)}
