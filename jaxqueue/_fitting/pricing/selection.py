"""Which logs get a price, so that its interval holds the best one as often as it says among those logs.

If a price were given wherever its effect is significant, a short log would get one only when that effect is
overestimated. Its price would then be too low, and its interval too narrow. So the first test is of the
elasticity's standard error, against the elasticity that demand has at a best price. Both depend on the
trial's design and the queue's load, and hardly on its luck. A log that fails it needs an effect far beyond
chance. Either way, a log that only just passes gets a longer interval.
"""

import math

from jaxqueue._estimate import Estimate

Z = 1.959964  # standard errors either side, for 95%

_MOST_ERROR = 0.4  # in the elasticity, as a share of the one at a best price
_MOST_PRICE_ERROR = 0.25  # that the design leads one to expect, in the log of the price
_BEYOND_CHANCE, _FAR_BEYOND_CHANCE = 2.0, 5.0  # standard errors
_MOST_ERRORS_ABOVE = 3.5


def margin_of_trial(elasticity: Estimate, at_best: float) -> float:
    """Returns by how many standard errors a log's `elasticity` earns it a price. Below 0, it does not.

    `at_best` is the elasticity that demand would have if the log's prices were the best.
    """
    if elasticity.stderr < 1e-3 * at_best:  # as when the user fixed the price's effect
        return math.inf
    # The best price moves by about the elasticity's relative error over `at_best`, so less in a fuller queue.
    error = elasticity.stderr / at_best
    is_precise = error <= _MOST_ERROR and error / at_best <= _MOST_PRICE_ERROR
    needed = _BEYOND_CHANCE if is_precise else _FAR_BEYOND_CHANCE
    return margin if math.isfinite(margin := elasticity.value / elasticity.stderr - needed) else -1


def upper_errors(margin: float) -> float:
    """Returns how many standard errors above a recommended price its 95% interval ends.

    `margin` is by how many standard errors the log qualified for a price. A wide margin gives `Z`. Otherwise
    the estimate is placed in the last 2.5% of a normal law that is cut off where a log stops qualifying, as
    in selective inference (Lee, Sun, Sun and Taylor, 2016).
    """
    from scipy.special import ndtr, ndtri  # slow to import

    errors = Z
    for _ in range(50):
        errors = min(-float(ndtri(0.025 * ndtr(margin - errors))), _MOST_ERRORS_ABOVE)
    return errors
