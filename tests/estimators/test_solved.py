import json
import re
from fractions import Fraction
from itertools import pairwise
from math import comb, log

import numpy as np
import pytest

from alft.errors import AlftWarning, InputError
from alft.estimators import LogLink, curves, get_estimator, least_bias, programs
from alft.estimators.group_tables import warn_if_too_noisy


def exact_error(table, p):
    """p·P(p) − p·log p, with the cancelling sum done in fractions."""
    n, q = len(table) - 1, Fraction(p)
    mean = sum(Fraction(t) * comb(n, k) * q**k * (1 - q) ** (n - k) for k, t in enumerate(table))
    return p * (float(mean) - log(p))


@pytest.mark.parametrize("samples", range(1, 34))
def test_minimax_equioscillates(samples):
    """An error that alternates n + 2 times at nearly one size is that near the optimum."""
    table = get_estimator("minimax").table(samples)
    points, _ = curves.peaks(lambda p: abs(curves.weighted_error(table, LogLink(), p)), samples)
    errors = np.array([exact_error(table, p) for p in points])
    assert len(errors) == samples + 2
    assert (errors[1:] * errors[:-1] < 0).all()
    np.testing.assert_allclose(abs(errors), least_bias(samples), rtol=1e-4)


def test_least_bias_falls_as_one_over_k_squared():
    for samples in (16, 64, 256):
        assert (samples + 1) ** 2 * least_bias(samples) == pytest.approx(0.325, abs=0.001)


@pytest.mark.parametrize("samples", [2, 7, 15])
def test_the_papers_grid_lp_agrees_with_the_exchange(samples):
    on_grid = programs.grid_minimax_table(samples)
    assert curves.bias(on_grid, LogLink()) == pytest.approx(least_bias(samples), rel=1e-3)
    np.testing.assert_allclose(
        on_grid, get_estimator("minimax").table(samples), rtol=0.01, atol=0.01
    )


@pytest.mark.slow
def test_beyond_float64_minimax_is_bounded_and_states_its_distance():
    certificate = get_estimator("minimax").certificate(64)
    assert certificate.largest_entry <= 1e7
    assert (
        1 < certificate.bias_ratio < get_estimator("aqp", bias_ratio=3).certificate(64).bias_ratio
    )
    assert certificate.bias < least_bias(33)  # The optimum for 33 samples is among its choices.


@pytest.mark.parametrize(
    "samples",
    [3, 4, 7, 8, 15, 16, 31, 32, *(pytest.param(n, marks=pytest.mark.slow) for n in (63, 64))],
)
def test_against_independently_solved_optima(shared, samples):
    known = json.loads((shared / "reference/tables.json").read_text())[str(samples)]
    assert least_bias(samples) == pytest.approx(known["minimax_bias"], rel=1e-5)
    for name, key in [("monotone", "monotone"), ("kl_log", "plug_in")]:
        certificate = get_estimator(name).certificate(samples)
        assert certificate.bias == pytest.approx(known[f"{key}_bias"], rel=0.002)
        assert certificate.noise == pytest.approx(known[f"{key}_noise"], rel=0.01)
    for ratio, second_moment in known["aqp_second_moment"].items():
        certificate = get_estimator("aqp", bias_ratio=int(ratio)).certificate(samples)
        assert certificate.bias_ratio <= int(ratio)
        assert certificate.second_moment == pytest.approx(second_moment, rel=0.03)


@pytest.mark.parametrize("samples", [1, 2, 5, 15, 31, 100])
def test_default_table_has_the_monotone_bias_and_about_its_noise(samples):
    monotone, default = (get_estimator(n).certificate(samples) for n in ("monotone", "aqp"))
    assert (np.diff(get_estimator("monotone").table(samples)) >= 0).all()
    assert default.bias <= monotone.bias
    assert default.noise <= 1.2 * monotone.noise


def test_the_frontier_never_rises():
    ratios = [1, 1.01, 1.2, 1.5, 2, 3, 5, 10, 50, 200, 400]
    found = [get_estimator("aqp", bias_ratio=ratio).certificate(15) for ratio in ratios]
    assert all(a.second_moment > b.second_moment for a, b in pairwise(found))
    assert all(c.bias_ratio <= ratio * (1 + 1e-6) for c, ratio in zip(found, ratios, strict=True))
    assert found[-1].second_moment == 0


@pytest.mark.parametrize(("samples", "ratio"), [(15, 0.5), (48, 1.05)])
def test_a_budget_that_cannot_be_met_names_one_that_can(samples, ratio):
    with pytest.raises(InputError, match="cannot meet") as refusal:
        get_estimator("aqp", bias_ratio=ratio).table(samples)
    for option, value in re.findall(r"(bias_\w+)=([\d.e-]*\d)", str(refusal.value)):
        estimator = get_estimator("aqp", **{option: float(value)})
        assert estimator.certificate(samples).bias <= estimator.budget(samples)
    assert option == "bias_ratio"


def test_a_table_over_its_budget_is_never_given_out(monkeypatch):
    monkeypatch.setattr(programs, "aqp_table", lambda samples, budget: np.zeros(samples + 1))
    with pytest.raises(ArithmeticError, match="over its budget"):
        get_estimator("aqp", bias_budget=0.0123).table(9)


def test_too_many_samples_are_refused_before_any_solve():
    with pytest.raises(InputError, match="1 to 256 samples; got 100000"):
        get_estimator("aqp").table(100_000)


@pytest.mark.filterwarnings("error")
def test_a_table_too_noisy_to_learn_from_draws_a_warning():
    warn_if_too_noisy(get_estimator("minimax"), 8, "unbiased")
    with pytest.warns(AlftWarning, match=r"K=12 has noise 73\.4.*estimator=aqp"):
        warn_if_too_noisy(get_estimator("minimax"), 12, "unbiased")
