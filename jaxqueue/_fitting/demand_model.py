"""The model that is fitted: an arrival rate and a joining function, each parameter free or fixed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqueue._logs.log import Floats
from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.joining import FAMILIES, FormulaJoining, Joining
from jaxqueue._model.parameters import one_of, real, suggest

MOST_PARAMETERS = 12
RATE = "arrival_rate"


@dataclasses.dataclass(frozen=True)
class Form:
    """A joining function without its numbers: a family's name, or a formula."""

    text: str
    names: tuple[str, ...]
    formula: Formula | None

    def joining(self, values: Any) -> Joining:
        if self.formula is None:
            return FAMILIES[self.text](*values)
        return FormulaJoining(self.text, dict(zip(self.names, values, strict=True)))

    def table(self, values: Floats) -> dict[str, Any]:
        """A scenario's [joining]."""
        named = dict(zip(self.names, values.tolist(), strict=True))
        return {"formula": self.text, "parameters": named} if self.formula else {"family": self.text, **named}


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A point of the model is a vector: log Λ, the form's parameters, and an addition to every price.

    The addition is held at 0 unless the log has no prices. It then stands for the unknown price, so that
    whatever depends on that is found to be unidentified.
    """

    form: Form
    fixed: Floats  # a point, NaN where it is free
    guess: Floats  # a point, NaN where there is no guess

    @property
    def names(self) -> tuple[str, ...]:
        return RATE, *self.form.names

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.fixed)

    @property
    def least(self) -> Floats:
        """The lower bounds. A formula's parameters may have either sign."""
        return np.array([-np.inf, *[-np.inf if self.form.formula else 0] * len(self.form.names), -np.inf])


def model_of(
    joining: str, fix: Mapping[str, float] | None, guess: Mapping[str, float] | None, priced: bool
) -> Model:
    form = _form(joining)
    fixed = _point(form, fix, "--fix")
    fixed[-1] = 0 if priced else np.nan
    # Autodiff does not see these numbers, and the usual standard errors do not hold for where H jumps.
    free = [name for name, x in zip((*form.names, "p"), fixed[1:], strict=True) if np.isnan(x)]
    if compared := [name for name in free if form.formula and name in form.formula.compared]:
        mend = "Give --price" if compared[0] == "p" else f"Give --fix {compared[0]}=VALUE"
        raise ValueError(
            f"--joining has {compared[0]} in a comparison, where it cannot be estimated. {mend}, or write "
            "the jump as a sigmoid."
        )
    return Model(form, fixed, _point(form, guess, "--guess"))


def _form(joining: str) -> Form:
    if not isinstance(joining, str):
        raise ValueError(
            f"joining must be 'exponential', 'power' or a formula in quotes; got {joining!r:.80}."
        )
    if isinstance(joining, str) and (family := joining.strip().lower()) in FAMILIES:
        return Form(family, ("theta1", "theta2"), None)
    formula = parse(joining, key="--joining")
    names = tuple(name for name in formula.names if name not in ("p", "v"))
    if names == formula.names:
        raise ValueError(
            f"--joining must be {', '.join(FAMILIES)}, or a formula in the price p and the wait v such as "
            f"'sigmoid(a - b*p - c*v)'; got {joining!r:.80}.{suggest(joining, FAMILIES)}"
        )
    if RATE in names:
        raise ValueError(f"--joining is the chance of joining, and {RATE} is fitted beside it. Leave it out.")
    if len(names) > MOST_PARAMETERS:
        raise ValueError(f"--joining has {len(names)} parameters; simplify it to at most {MOST_PARAMETERS}.")
    return Form(joining, names, formula)


def _point(form: Form, values: Mapping[str, float] | None, flag: str) -> Floats:
    if not isinstance(values, Mapping | None):
        raise ValueError(
            f"{flag[2:]} must map names to numbers, as in {{'theta1': 0.1}}; got {values!r:.80}."
        )
    names = (RATE, *form.names)
    point = np.full(len(names) + 1, np.nan)
    for name, value in (values or {}).items():
        index = names.index(one_of(f"A name in {flag}", name, names))
        if name == RATE:
            point[index] = np.log(real(f"{flag} {name}", value, above=0))
        else:
            point[index] = real(f"{flag} {name}", value, least=None if form.formula else 0)
    return point
