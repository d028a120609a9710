"""Random joining functions, by every route, against differences of a closed form."""

import numpy as np
import pytest

from experiments import joining_grammar


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seeds", "routes"),
    [
        (range(12), ("solve",)),
        pytest.param(range(12, 15), joining_grammar.ROUTES, marks=pytest.mark.slow),
    ],
    ids=["solve", "every route"],
)
def test_random_formulas_are_right_or_refused_and_monotone_ones_are_not_refused(seeds, routes):
    outcomes = []
    for seed in seeds:
        formula = joining_grammar.formula_from(rng := np.random.default_rng(seed))
        outcomes += [x for _ in range(3) for x in joining_grammar.examine(formula, rng, routes)]
    assert [x for x in outcomes if x.verdict == "WRONG"] == []
    assert {x.route for x in outcomes if x.verdict == "right"} == set(routes)
