"""The model of demand: an arrival rate Λ and a joining function H(p, v), each parameter free or fixed.

Throughout the fit, a "point" is the vector of all the model's parameters, in this order:

- log Λ, where Λ is the mean arrival rate while open, at the level that demand has at the log's end;
- the joining function's parameters;
- an addition to every price. It is held at 0 unless the log has no prices. It then stands for the unknown
  price, so that whatever depends on that is found to be unidentified;
- the contrasts between the rates of the periods, as in `PeriodPattern`, if there are several.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxqueue._logs.log import Floats
from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.joining.families import COUNT, FAMILIES, FormulaJoining, Joining
from jaxqueue._model.parameters import one_of, real, suggest
from jaxqueue._units import SECONDS_BY_SINGULAR

MOST_PARAMETERS = 12
RATE = "arrival_rate"
# Each family as a formula, with a place for the wait's term.
_FAMILY_FORMULAS = {
    "exponential": ("exp(-theta1*p{})", " - theta2*v"),
    "power": ("1 / (1 + theta1*p^2{})", " + theta2*v^2"),
}
_PER_TIME = re.compile(rf"\s*(\d+\.?\d*|\.\d+)\s*/\s*({'|'.join(SECONDS_BY_SINGULAR)})s?(\^2)?\s*")

NamedValues = Mapping[str, float | str] | None


@dataclasses.dataclass(frozen=True)
class JoiningForm:
    """A joining function without the values of its parameters: a family's name, or a formula."""

    text: str
    names: tuple[str, ...]
    formula: Formula | None
    has_waiting_room: bool = True
    """Whether customers can wait. If not, nobody joins unless a server is free."""
    places: int | None = None
    """The number in the system at which the waiting room is full, so that nobody joins."""

    @property
    def size(self) -> int:
        """The number of entries in the parameter vector before the contrasts between the periods' rates."""
        return len(self.names) + 2

    @property
    def reads_count(self) -> bool:
        """Whether the formula reads the number in the system."""
        return self.formula is not None and COUNT in self.formula.names and COUNT not in self.names

    @property
    def unlimited(self) -> "JoiningForm":
        """The same form with room for everyone to wait."""
        return dataclasses.replace(self, has_waiting_room=True, places=None)

    def patient(self, values: Any) -> Joining:
        """Returns the joining function with these parameters, as it would be with room for everyone."""
        if self.formula is None:
            return FAMILIES[self.text](*values)
        return FormulaJoining(self.text, dict(zip(self.names, values, strict=True)))

    def joining(self, point: Floats) -> Joining:
        """Returns H for this parameter vector, which is 0 for those who find no room."""
        if self == self.unlimited:
            return self.patient(point[1 : self.size - 1])
        return FormulaJoining(**self.table(point))

    def table(self, point: Floats) -> dict[str, Any]:
        """Returns the joining function for this parameter vector as a scenario's [joining] table."""
        named = dict(zip(self.names, point[1 : self.size - 1].tolist(), strict=True))
        if self.formula is None and self == self.unlimited:
            return {"family": self.text, **named}
        # A formula that leaves out the wait has an exact solution where one with 0 times the wait has none.
        if self.formula is None and not (self.has_waiting_room and named["theta2"]):
            del named["theta2"]
        text = self._formula_text(with_wait="theta2" in named)
        limit = "v <= 0" if not self.has_waiting_room else self.places and f"{COUNT} < {self.places}"
        if limit and not self.stops_when_full(point):
            text = f"({text}) * ({limit})" if self.formula else f"{text} * ({limit})"
        return {"formula": text, "parameters": named}

    def on_host(self, points: Floats) -> Callable[[Any, Any, Any], Floats]:
        """Returns H(price, wait, count) in NumPy, with room for everyone, at points along the first axis."""
        formula = self.formula or parse(self._formula_text(with_wait=True), key="--joining")
        named = dict(zip(self.names, points[1 : self.size - 1], strict=True))
        added = points[self.size - 1]
        return lambda price, wait, count: formula.on_host(
            {COUNT: count, **named, "p": price + added, "v": wait}
        )

    def stops_when_full(self, point: Floats) -> bool:
        """Returns whether the formula itself says that nobody joins once all the `places` are taken."""
        prices = np.append(0, np.geomspace(1e-6, 1e9, 31))
        return bool(self.reads_count and self.places) and not np.any(
            self.on_host(point)(prices, 0.0, self.places)
        )

    def _formula_text(self, *, with_wait: bool) -> str:
        """Returns the formula, or the family written as one, perhaps without its term for the wait."""
        if self.formula:
            return self.text
        text, of_wait = _FAMILY_FORMULAS[self.text]
        return text.format(of_wait * with_wait)


@dataclasses.dataclass(frozen=True, eq=False)
class DemandModel:
    """A form of joining function, and which entries of the parameter vector are fixed or have a guess."""

    form: JoiningForm
    fixed: Floats  # a point, NaN where it is free
    guess: Floats  # a point, NaN where there is no guess

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameter vector's first entries: the arrival rate and the parameters of H."""
        return RATE, *self.form.names

    @property
    def free(self) -> np.ndarray:
        """A mask of the entries of the parameter vector that are estimated."""
        return np.isnan(self.fixed)

    @property
    def least(self) -> Floats:
        """The lower bound of each entry of the parameter vector. A formula's entries may have either sign."""
        least = np.full(len(self.fixed), -np.inf)
        least[1 : self.form.size - 1] = -np.inf if self.form.formula else 0
        return least

    @property
    def is_priced(self) -> bool:
        """Whether the prices are known, so that the parameter that is added to every price is held fixed."""
        return not self.free[self.form.size - 1]

    def with_contrasts(self, fixed: Floats) -> "DemandModel":
        """Returns the model with these log ratios between the periods' rates, NaN where they are free."""
        size = self.form.size
        guess = np.append(self.guess[:size], np.full(len(fixed), np.nan))
        return DemandModel(self.form, np.append(self.fixed[:size], fixed), guess)

    def with_form(self, **changes: Any) -> "DemandModel":
        """Returns the model with these fields of its form changed."""
        return dataclasses.replace(self, form=dataclasses.replace(self.form, **changes))

    def without_prices(self) -> "DemandModel":
        """Returns the model for a log without prices, in which a free parameter stands for the price."""
        fixed = self.fixed.copy()
        fixed[self.form.size - 1] = np.nan
        return dataclasses.replace(self, fixed=fixed)


def model_of(
    joining: str, fix: NamedValues, guess: NamedValues, priced: bool, seconds: float | None = None
) -> DemandModel:
    """Returns the model with a constant rate that the user's options describe.

    `seconds` is the length of the log's unit, which values such as "15/hour" need.
    """
    declared = [name for values in (fix, guess) if isinstance(values, Mapping) for name in values]
    form = _joining_form(joining, ("p", "v") if COUNT in declared else ("p", "v", COUNT))
    fixed = _point_from(form, fix, "--fix", seconds)
    fixed[-1] = 0 if priced else np.nan
    # Autodiff does not see these numbers, and the usual standard errors do not hold for where H jumps.
    free = [name for name, x in zip((*form.names, "p"), fixed[1:], strict=True) if np.isnan(x)]
    if compared := [name for name in free if form.formula and name in form.formula.compared]:
        mend = "Give --price" if compared[0] == "p" else f"Give --fix {compared[0]}=VALUE"
        raise ValueError(
            f"--joining has {compared[0]} in a comparison, where it cannot be estimated. {mend}, or write "
            "the jump as a sigmoid."
        )
    return DemandModel(form, fixed, _point_from(form, guess, "--guess", seconds))


def _joining_form(joining: str, variables: tuple[str, ...]) -> JoiningForm:
    """Returns the form that `--joining` names, whose parameters are all its names but the `variables`."""
    if not isinstance(joining, str):
        raise ValueError(
            f"joining must be 'exponential', 'power' or a formula in quotes; got {joining!r:.80}."
        )
    if (family := joining.strip().lower()) in FAMILIES:
        return JoiningForm(family, ("theta1", "theta2"), None)
    formula = parse(joining, key="--joining")
    names = tuple(name for name in formula.names if name not in variables)
    if names == formula.names:
        raise ValueError(
            f"--joining must be {', '.join(FAMILIES)}, or a formula in the price p, the wait v and "
            f"{COUNT}, such as 'sigmoid(a - b*p - c*v)'; got {joining!r:.80}.{suggest(joining, FAMILIES)}"
        )
    if RATE in names:
        raise ValueError(f"--joining is the chance of joining, and {RATE} is fitted beside it. Leave it out.")
    if len(names) > MOST_PARAMETERS:
        raise ValueError(f"--joining has {len(names)} parameters; simplify it to at most {MOST_PARAMETERS}.")
    return JoiningForm(joining, names, formula)


def _point_from(form: JoiningForm, values: NamedValues, flag: str, seconds: float | None) -> Floats:
    """Returns the parameter vector with the values of `--fix` or `--guess`, and NaN for all other entries."""
    if not isinstance(values, Mapping | None):
        raise ValueError(
            f"{flag[2:]} must map names to numbers, as in {{'theta1': 0.1}}; got {values!r:.80}."
        )
    names = (RATE, *form.names)
    point = np.full(len(names) + 1, np.nan)
    for name, value in (values or {}).items():
        index = names.index(one_of(f"A name in {flag}", name, names))
        if isinstance(value, str):
            value = _per_time(f"{flag} {name}", value, seconds)
        if name == RATE:
            point[index] = np.log(real(f"{flag} {name}", value, above=0))
        else:
            point[index] = real(f"{flag} {name}", value, least=None if form.formula else 0)
    return point


def _per_time(what: str, text: str, seconds: float | None) -> float:
    """Converts a value such as "15/hour" to the log's unit, which lasts so many `seconds`."""
    if not (found := _PER_TIME.fullmatch(text)):
        raise ValueError(
            f"{what} must be a number, or a rate such as 15/hour or 0.04/minute; got {text!r:.80}."
        )
    if seconds is None:
        raise ValueError(
            f"{what} has a unit, and the log's times state none. Give --unit, or a plain number."
        )
    return float(found[1]) * (seconds / SECONDS_BY_SINGULAR[found[2]]) ** (2 if found[3] else 1)
