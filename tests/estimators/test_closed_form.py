import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from alft.errors import InputError
from alft.estimators import get_estimator

P = np.linspace(0, 1, 41)


def mean_of(table):
    return binom.pmf(np.arange(len(table)), len(table) - 1, P[:, None]) @ table


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=6), st.integers(6, 256))
def test_u_statistics_have_no_bias(coefficients, samples):
    table = get_estimator("polynomial", coefficients=coefficients).table(samples)
    exact = sum(c * P ** (m + 1) for m, c in enumerate(coefficients))
    np.testing.assert_allclose(mean_of(table), exact, atol=1e-11)


def test_a_power_as_high_as_the_samples_does_not_overflow():
    table = get_estimator("polynomial", degree=256).table(256)
    assert table.tolist() == [0] * 256 + [1]


def test_euclidean_and_quadratic_are_the_papers_formulas():
    k = np.arange(9)
    np.testing.assert_allclose(get_estimator("euclidean").table(8), k / 8)
    np.testing.assert_allclose(get_estimator("quadratic").table(8), k * (k - 1) / 56)


@pytest.mark.parametrize(
    "coefficients",
    [[-1], [0], [], [1, -0.5], [1, -1], [0.25, -0.5, 1 / 3], [-1e-6, 1], [0, -1, 5], [np.nan]],
)
def test_a_potential_that_is_not_strictly_convex_is_refused(coefficients):
    with pytest.raises(InputError, match="coefficients="):
        get_estimator("polynomial", coefficients=coefficients)


@pytest.mark.parametrize("coefficients", [[1, -0.49], [0, 0, 2], [1, -1.5, 1], [1, 0]])
def test_negative_and_zero_coefficients_can_be_convex(coefficients):
    assert get_estimator("polynomial", coefficients=coefficients).certificate(5).bias < 1e-14


def test_harmonic_is_the_truncated_series_of_log():
    series = -sum((1 - P) ** m / m for m in range(1, 13))
    np.testing.assert_allclose(mean_of(get_estimator("harmonic").table(12)), series, atol=1e-13)


def test_taylor_takes_its_boundary_value_from_minimax():
    table = get_estimator("taylor").table(8)
    assert table[0] == pytest.approx(get_estimator("minimax").table(8)[0])
    assert table[2] == pytest.approx(np.log(2 / 8) + 6 / 32)


def test_laplace_smooths_over_the_number_of_answers():
    table = get_estimator("laplace", alpha=0.5, answers=4).table(2)
    np.testing.assert_allclose(np.exp(table), [0.5 / 4, 1.5 / 4, 2.5 / 4])


@pytest.mark.parametrize("name", ["laplace", "kl_log", "harmonic"])
def test_local_corrections_only_reach_a_rate_of_one_over_k(name):
    bias = [get_estimator(name).certificate(n).bias for n in (64, 128)]
    assert np.log2(bias[0] / bias[1]) == pytest.approx(1, abs=0.15)


def test_taylor_is_no_better_than_one_over_k():
    # Its boundary value is about −2·log n where p ≈ 1/n calls for −log n, so n·bias even grows.
    scaled = [n * get_estimator("taylor").certificate(n).bias for n in (16, 64, 256)]
    assert 0.1 < scaled[0] < scaled[1] < scaled[2] < np.log(256)


def test_certificate_finds_peaks_between_grid_points():
    # For k/n: p·Var = p²(1−p)/n peaks at p = 2/3. For the harmonic table with n = 1,
    # the error p(p − 1 − log p) peaks where 2p − 2 = log p.
    assert get_estimator("euclidean").certificate(7).noise == pytest.approx(4 / 27 / 7, rel=1e-9)
    p = 0.20318786997997995
    assert get_estimator("harmonic").certificate(1).bias == pytest.approx(p * (1 - p), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("minmax", {}, "Did you mean 'minimax'"),
        ("aqp", {"bias_ration": 2}, "Did you mean 'bias_ratio'"),
        ("aqp", {"bias_ratio": "two"}, "must be numbers"),
        ("aqp", {"bias_ratio": 2, "bias_budget": 0.1}, "not both"),
        ("euclidean", {"degree": 2}, "takes none"),
        ("laplace", {"alpha": 0}, "alpha > 0"),
        ("polynomial", {}, "either coefficients"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        get_estimator(name, **options)


def test_tables_need_no_torch():
    code = "import sys, alft.estimators as e; e.get_estimator().table(3); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" not in modules
