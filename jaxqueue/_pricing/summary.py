"""From the records of a run's windows to its result: prices, regret, and what went wrong."""

import numpy as np

from jaxqueue._errors import warn
from jaxqueue._model.price import entries
from jaxqueue._pricing.learning import Learning, Source, Spread
from jaxqueue._pricing.optimum import Curve, Optimum
from jaxqueue._pricing.regret import price_regret, realized_regret
from jaxqueue._simulation.estimators import mean_of, plain
from jaxqueue._simulation.workers import Arrays

_POOR = 0.1  # a final price that loses this share of the best revenue is pointed out


def join_groups(groups: list[Arrays]) -> Arrays:
    """The groups' records together. Those that ended sooner keep their price in windows of no length."""
    windows = max(group["duration"].shape[1] for group in groups)

    def padded(name: str, x: np.ndarray) -> np.ndarray:
        width = [(0, 0), (0, windows - x.shape[1])] + [(0, 0)] * (x.ndim - 2)
        return np.pad(x, width, "edge") if name == "price" else np.pad(x, width)

    joined = {name: np.concatenate([padded(name, group[name]) for group in groups]) for name in groups[0]}
    used = 1 + max(
        np.flatnonzero(np.any(joined["duration"] > 0, axis=0) | _moved(joined["price"])), default=0
    )
    return {
        name: x[:, :used] if name == "customers" else x[:, :used].astype(float) for name, x in joined.items()
    }


def _moved(prices: np.ndarray) -> np.ndarray:
    changes = np.diff(prices, axis=1, prepend=prices[:, :1]) != 0
    return changes.reshape(*prices.shape[:2], -1).any(axis=(0, 2))


def summarise(
    method: str, source: Source, records: Arrays, best: Optimum | None, curve: Curve | None
) -> Learning:
    durations, final = records["duration"], records["price"][:, -1]
    start = np.broadcast_to(entries(source.start), records["price"][:, :1].shape)
    prices, times = np.concatenate([start, records["price"]], axis=1), _running(durations)
    if not np.all(np.isfinite(prices)):
        raise ValueError(
            "The price became NaN. Check the optimizer, and that joining has a finite slope in p."
        )
    stalled, regrets, realized = int(np.isinf(times[:, -1]).sum()), None, None
    if best and curve and not stalled:
        regrets = _running(price_regret(best, curve, prices[:, :-1], durations, source.words))
        realized = _running(realized_regret(best, source.queue, records["margin"], durations))
    return Learning(
        method=method,
        prices=prices,
        times=times,
        gradients=np.where(records["customers"].T > 0, records["gradient"].T, 0).T,
        customers=records["customers"],
        final_price=Spread(
            plain(final.mean(axis=0)), plain(final.std(axis=0, ddof=1)) if len(final) > 1 else None
        ),
        elapsed=None if stalled else float(times[:, -1].mean()),
        optimal_price=best.price if best else None,
        optimal_profit=best.profit if best else None,
        reference=None if best is None else "exact" if best.exact else "simulated",
        regret=None if regrets is None else mean_of(regrets[:, -1]),
        realized_regret=None if realized is None else mean_of(realized[:, -1]),
        regrets=regrets,
        realized_regrets=realized,
        warnings=tuple(map(warn, _doubts(method, final, stalled, best, curve))),
        _source=source,
    )


def _doubts(
    method: str, final: np.ndarray, stalled: int, best: Optimum | None, curve: Curve | None
) -> list[str]:
    if stalled:
        mend = (
            "Lower the price's max, or use the method 'adaptive'."
            if method == "paper"
            else "Lower the price's min."
        )
        return [
            f"{stalled} of {len(final)} replications wait for ever at a price at which nobody joins. {mend}"
        ]
    if best is None or curve is None:
        return ["There is no regret: the best tariff is known only for one server or exponential service."]
    sample = final[:256] if final.ndim > 1 else final  # each tariff costs a solve
    if poor := int(np.sum(best.profit - curve(sample) > _POOR * best.revenue)):
        return [
            f"{poor} of {len(sample)} replications end more than {_POOR:.0%} below the best profit. "
            "Profit may be flat or have another peak there: start elsewhere, or run for longer."
        ]
    return []


def _running(terms: np.ndarray) -> np.ndarray:
    return np.cumsum(np.pad(terms, [(0, 0), (1, 0)]), axis=1)
