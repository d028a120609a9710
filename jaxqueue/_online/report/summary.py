"""From the records of a run's windows to its result: prices, regret, and what went wrong."""

import dataclasses
from typing import NoReturn

import numpy as np

from jaxqueue._estimate import plain
from jaxqueue._learners.contract import Learner
from jaxqueue._model.case import vetted_case
from jaxqueue._model.line import Room
from jaxqueue._model.price import with_entries
from jaxqueue._model.price_jumps import sawtooth_doubt
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import PRICE
from jaxqueue._online.engine.driver import LearnerTrial
from jaxqueue._online.engine.pacings import pacing_for
from jaxqueue._online.report.customer_log import CustomerSource
from jaxqueue._online.report.outcome import Learning, Spread
from jaxqueue._online.report.regret import Yardstick, price_regret, realized_regret, total_regrets
from jaxqueue._parallel.workers import Arrays

_POOR = 0.1  # a final price that loses this share of the best revenue is pointed out


def summarise(
    queue: Queue, trial: LearnerTrial, words: np.ndarray, records: Arrays, yardstick: Yardstick | None
) -> Learning:
    """Returns the result of a trial from its records, or raises ValueError if its learner went wrong."""
    durations, name = records["duration"], trial.learner.name
    final = records.get("best", records["price"][:, -1])
    prices, times = (
        np.concatenate([records["first"][:, None], records["price"]], axis=1),
        _running_totals(durations),
    )
    if not (np.all(np.isfinite(prices)) and np.all(np.isfinite(final))):
        _refuse_nan(queue, trial, prices)
    if not np.all(durations >= 0):
        raise ValueError(
            f"{name}.limits gave a limit that is NaN or negative, or a window that never closes."
        )
    stalled, regrets, realized = int(np.isinf(times[:, -1]).sum()), None, None
    best, regret, realized_total = yardstick.best if yardstick else None, None, None
    if yardstick and not stalled:
        regrets = _running_totals(
            price_regret(yardstick.best, yardstick.curve, prices[:, :-1], durations, words)
        )
        realized = _running_totals(
            realized_regret(yardstick.profit.value, queue, records["margin"], durations)
        )
        regret, realized_total = total_regrets(
            yardstick, prices[:, :-1], durations, regrets[:, -1], realized[:, -1]
        )
    return Learning(
        method=name,
        prices=prices,
        times=times,
        gradients=np.where(records["customers"].T > 0, records["gradient"].T, 0).T
        if "gradient" in records
        else None,
        customers=records["customers"],
        final_price=Spread(
            plain(final.mean(axis=0)), plain(final.std(axis=0, ddof=1)) if len(final) > 1 else None
        ),
        elapsed=None if stalled else float(times[:, -1].mean()),
        optimal_price=best.price if best else None,
        optimal_profit=yardstick.profit.value if yardstick else None,
        reference=None if best is None else "exact" if best.exact else "simulated",
        regret=regret,
        realized_regret=realized_total,
        regrets=regrets,
        realized_regrets=realized,
        warnings=(
            *_gradient_doubts(queue, trial.learner),
            *_doubts(trial.learner, final, stalled, yardstick),
        ),
        _source=CustomerSource(
            dataclasses.replace(queue, joining=trial.joinings.true or trial.joinings.believed),
            trial.start,
            words,
            durations,
            trial.cells,
            pacing_for(queue, trial.learner, trial.start),
            Room(int(records["places"]), queue.servers, False) if "places" in records else None,
        ),
        final_prices=final,
    )._with_context(yardstick.profit.stderr if yardstick else 0.0)


def _refuse_nan(queue: Queue, trial: LearnerTrial, prices: np.ndarray) -> NoReturn:
    """Raises ValueError about a price that became NaN, and blames H if it has no slope at the one before."""
    lost = np.argwhere(~np.isfinite(prices))
    if lost.size and (window := lost[0, 1]) and trial.learner.joining:
        last = with_entries(trial.start, prices[lost[0, 0], window - 1])
        vetted_case(Queue(1, queue.service, trial.learner.joining), last, PRICE)
    where = f" after window {lost[0, 1]} of replication {lost[0, 0]}" if lost.size else ""
    raise ValueError(f"The price became NaN{where}. Check the learner or its optimizer.")


def _gradient_doubts(queue: Queue, learner: Learner) -> list[str]:
    """Returns a warning if the learner follows a gradient, and profit is a sawtooth."""
    low, high = map(float, learner.bounds)
    return [] if learner.joining is None else sawtooth_doubt(queue, (low, high))


def _doubts(learner: Learner, final: np.ndarray, stalled: int, yardstick: Yardstick | None) -> list[str]:
    """Returns a warning if replications stalled, if no regret is known, or if some ended at a poor price."""
    if stalled:
        return [
            f"{stalled} of {len(final)} replications wait for ever at a price at which nobody joins. "
            f"{learner._advice_if_stalled}"
        ]
    if yardstick is None:
        return ["There is no regret: this queue has no exact solution, so its best tariff is not known."]
    best, curve, _ = yardstick
    sample = final[: 256 // max(final.shape[1] // 8, 1)] if final.ndim > 1 else final  # each costs a solve
    if poor := int(np.sum(best.profit - curve(sample) > _POOR * best.revenue)):
        return [
            f"{poor} of {len(sample)} replications end more than {_POOR:.0%} below the best profit. "
            "Profit may be flat or have another peak there: start elsewhere, or run for longer."
        ]
    return []


def _running_totals(terms: np.ndarray) -> np.ndarray:
    """Returns each replication's running totals over its windows, with a 0 in front."""
    return np.cumsum(np.pad(terms, [(0, 0), (1, 0)]), axis=1)
