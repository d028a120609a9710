"""The quick mode of every study, read back from its files and held against independent answers."""

import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread
from reference import LEARNING, LEARNING_RUNS, OPTIMA, QUEUES

import jaxqueue as jq
from experiments import manual
from experiments.paper import cases
from experiments.paper.__main__ import STUDIES, main
from experiments.paper.examples import EXAMPLES
from experiments.paper.measures import exact_profit
from experiments.paper.spsa_tuning import spsa_for

pytestmark = pytest.mark.slow
SIGMAS = 4
BEST_PRICE, BEST_REVENUE, _ = OPTIMA["paper-3"]  # the example that the quick mode keeps


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("studies")

    def table(name):
        main(["--quick", "--out", str(out), name])
        assert imread(out / f"{name}.png").shape[1] == 900
        return pl.read_csv(out / f"{name}.csv")

    return table


def near(row, name, expected, spread=0.0):
    """Whether a column is within its standard error, and the reference's own, of what is expected."""
    return abs(row[name] - expected) < SIGMAS * np.hypot(row[f"{name}_se"], spread)


def clearly_below(low, high, name):
    return high[name] - low[name] > SIGMAS * np.hypot(low[f"{name}_se"], high[f"{name}_se"])


def test_every_study_has_a_test():
    assert all(any(test.startswith(f"test_{name}_") for test in globals()) for name in STUDIES)


def test_an_unknown_study_is_refused_with_the_choices(capsys):
    with pytest.raises(SystemExit):
        main(["tabel1"])
    assert "table1" in capsys.readouterr().err


def test_examples_carry_the_reference_figures():
    for example in EXAMPLES:
        known = LEARNING[f"paper-{example.number}"]
        assert (example.regret, example.elapsed) == (known["regret"], known["elapsed"])
        assert (example.scenario.start, example.final_price) == (known["start"], known["final_price_mean"])


def test_paths_keep_the_workload_bound_but_not_the_interarrival_bound(study):
    table = study("paths")
    for price in (20, 35):
        assert table[f"d_workload_at_{price}"].is_between(-0.5 - 1e-9, 0).all()
    assert table["d_interarrival_at_35"].max() > 0.5
    gaps = table["workload_gap"].to_numpy()
    assert np.all(np.diff(gaps) < 1e-12)
    assert abs(gaps[-1]) < 1e-9
    assert 0 < table["arrival_lag"][-1] <= 25


def test_interarrivals_follow_the_closed_form(study):
    p, w, probability, time = study("interarrivals").to_numpy().T
    busy = np.minimum(time, w)
    exposure = np.exp(-0.2 * w) * np.expm1(0.2 * busy) / 0.2 + time - busy
    np.testing.assert_allclose(-np.expm1(-20 * np.exp(-0.1 * p) * exposure), probability, rtol=1e-8)


def test_service_that_takes_longer_raises_the_price_and_lowers_revenue(study):
    table = study("service")
    np.testing.assert_allclose(table["exact_price"], [26.60636, 31.63119, 34.45193, 36.40941], rtol=1e-5)
    np.testing.assert_allclose(table["exact_revenue"], [23.950659, 14.250149, 10.326822, 8.167111], rtol=1e-6)
    for row in table.iter_rows(named=True):
        assert near(row, "simulated_revenue", row["exact_revenue"])
        assert abs(row["simulated_price"] - row["exact_price"]) < 2  # the grid's step


def test_table1_agrees_with_the_hand_derived_algorithm(study):
    row, known = study("table1").row(0, named=True), LEARNING["paper-3"]
    assert row["exact_price"] == pytest.approx(BEST_PRICE, rel=1e-6)
    assert near(row, "simulated_revenue", BEST_REVENUE)
    assert near(row, "final_price", known["final_price_mean"], known["final_price_sd"] / LEARNING_RUNS**0.5)
    assert near(row, "regret", known["regret"], known["regret_sd"] / LEARNING_RUNS**0.5)


def test_windows_that_are_short_end_further_from_the_optimum(study):
    short, middle, long = study("windows").iter_rows(named=True)
    assert clearly_below(middle, short, "final_error")
    assert clearly_below(long, short, "final_error")


def test_estimator_has_a_bias_that_falls_as_one_over_the_window(study):
    rows = {row["window"]: row for row in study("estimator").iter_rows(named=True)}
    for window, bias, carried in ((50, -0.092, -0.012), (100, -0.046, -0.006), (200, -0.024, -0.002)):
        assert near(rows[window], "bias", bias, 0.001)
        assert near(rows[window], "carried_bias", carried, 0.001)
    assert near(rows[50], "bias_slope", -1, 0.02)
    assert rows[800]["variance"] / rows[400]["variance"] == pytest.approx(0.5, abs=0.05)


def test_rates_show_a_bias_in_the_price_and_regret_well_within_its_bound(study):
    row = study("rates").row(0, named=True)
    assert row["claimed_error_slope"] == pytest.approx(-0.75)
    assert row["final_miss"] < -SIGMAS * row["final_miss_se"]
    # The variance of a stochastic approximation goes as its step over its window, k**-0.75 / log(k).
    assert near(row, "spread_slope", -0.75 - 1 / np.log(100))
    assert 0 < row["regret_slope"] < row["claimed_regret_slope"] - SIGMAS * row["regret_slope_se"]


def test_gradients_agree_and_the_likelihood_ratio_is_the_noisiest(study):
    rows = {row["route"]: row for row in study("gradients").iter_rows(named=True)}
    assert all(near(row, "estimate", 0) for row in rows.values() if row["estimate"] is not None)
    errors = {route: row["error"] / rows["pathwise"]["error"] for route, row in rows.items()}
    assert errors["difference, common draws"] == pytest.approx(2**0.5, rel=0.01)
    assert errors["likelihood ratio"] == max(errors.values()) > 2


def test_learners_beat_the_paper_and_spsa_does_not(study):
    table = study("learners").filter(pl.col("example") == "3")
    rows = {row["method"]: row for row in table.iter_rows(named=True)}
    assert near(rows["paper"], "ratio", 1)
    assert rows["adaptive"]["ratio"] + SIGMAS * rows["adaptive"]["ratio_se"] < 0.85
    assert rows["model"]["ratio"] + SIGMAS * rows["model"]["ratio_se"] < 0.3
    assert rows["blind"]["ratio"] + SIGMAS * rows["blind"]["ratio_se"] < 0.25 * rows["SPSA"]["ratio"]
    assert clearly_below(rows["adaptive"], rows["paper"], "price_error")
    assert clearly_below(rows["paper"], rows["SPSA"], "regret")
    assert near(rows["SPSA"], "realized_regret", rows["SPSA"]["regret"])


def test_robustness_holds_from_both_ends(study):
    table = study("robustness")
    assert table.select("group", "method", "start").n_unique() == 12
    assert table["best_price"][0] == pytest.approx(OPTIMA["holding-cost"][0], rel=1e-6)
    assert table["mean_loss"].min() > 0
    assert table.filter(pl.col("method") != "blind")["worst_loss"].max() < 0.01
    assert table["mean_loss"].max() < 0.01


def test_blind_has_a_regret_that_grows_about_as_the_root_of_time(study):
    table = study("blind")
    assert 0.35 < table["slope"][0] < 0.6
    assert table["mean_loss"].drop_nulls().len() == 7


def test_a_study_writes_its_table_into_the_manual(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Before\n\n<!-- table: a -->\n\n| old |\n|---|\n\nAfter\n")
    manual.write(
        {"a": manual.table(["x", "y"], [[1, manual.cell({"v": -1.0, "v_se": 0.25}, "v", ".2f")]])}, tmp_path
    )
    assert (
        page.read_text("utf-8")
        == "Before\n\n<!-- table: a -->\n\n| x | y |\n|---|---|\n| 1 | \N{MINUS SIGN}1.00 ± 0.25 |\n\nAfter\n"
    )
    with pytest.raises(ValueError, match="one place"):
        manual.write({"b": ""}, tmp_path)


def test_the_random_queues_span_many_orders_of_magnitude():
    means = [float(case.queue.service.mean) for case in cases.random(kinds=1, draws=12)]
    assert max(means) / min(means) > 1e4


def test_the_interpolated_profit_is_exact_between_its_knots():
    profit = exact_profit(QUEUES["paper-3"], np.arange(26.0, 34))
    assert profit(BEST_PRICE) == pytest.approx(BEST_REVENUE, rel=1e-5)


@pytest.mark.filterwarnings("ignore::jaxqueue.QueueWarning")
@pytest.mark.parametrize(
    ("number", "settings", "ratio", "stderr"),
    [(1, (40, 8, 1, 4, 0.4, 10), 2.11, 0.07), (3, (80, 16, 1, 4, 0.25, 10), 13.14, 0.12)],
)
def test_spsa_as_a_learner_has_the_regret_of_a_simulator_written_for_it(number, settings, ratio, stderr):
    example = EXAMPLES[number - 1]
    regret = example.learn(1024, method=spsa_for(example, *settings), horizon=example.elapsed).regret
    assert abs(regret.value / example.regret - ratio) < SIGMAS * np.hypot(
        stderr, regret.stderr / example.regret
    )


def test_appendix_b_as_mended_in_the_docs():
    p, w, zeta, rate, theta1, theta2 = 9.0, 4.0, 0.5, 20, 0.1, 0.2
    a = 1 + theta1 * p**2
    x, y = np.sqrt(theta2 / a) * w, np.sqrt(theta2 * a) / rate * np.log(1 - zeta)
    printed = w - a / theta2 * np.tan(np.arctan(x + y))
    simulated = jq.replay(QUEUES["paper-1"], p, [zeta], [1.0], workload=w).interarrival[0]
    assert simulated == pytest.approx(w - np.sqrt(a / theta2) * np.tan(np.arctan(x) + y))
    assert (simulated, printed) == pytest.approx((0.41508, -20.85), rel=1e-3)


def test_information_is_worth_more_the_more_is_shown(study):
    (row,) = study("information").to_dicts()
    assert row["the wait, revenue"] > row["the line, revenue"] > row["nothing, revenue"]
    busy = (
        row["nothing, revenue"] / row["nothing, price"]
    )  # which must be the rate that joins at its own wait
    assert busy == pytest.approx(2 * np.exp(-0.1 * row["nothing, price"] - 0.2 * busy / (1 - busy)))
