import jax
import mpmath
import numpy as np
import polyagamma
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pgem import polya_gamma
from tests.compiling import OPTIMISED
from tests.data import slow_but

N = 1_000_000
many = jax.jit(lambda *args: polya_gamma.sample(*args, (N,)), compiler_options=OPTIMISED)


def draws(b, c, dtype=np.float64, seed=0):
    return np.asarray(many(jax.random.key(seed), dtype(b), dtype(c)), float)


def exact_cdf(b, c, x):
    """By inverting the Laplace transform numerically."""

    def log_cosh(w):
        return w + mpmath.log(1 + mpmath.exp(-2 * w))

    def transform(t):
        return (
            mpmath.exp(b * (log_cosh(mpmath.mpf(c) / 2) - log_cosh(mpmath.sqrt(c * c / 4 + t / 2))))
            / t
        )

    with mpmath.workdps(12):
        return float(mpmath.invertlaplace(transform, x, method="dehoog"))


@pytest.mark.parametrize("dtype", slow_but([np.float64, np.float32], np.float64))
def test_moments_and_transform(dtype):
    for b, c in [
        (1, 0),
        (1, 1.9),
        (1, -2.1),
        (1, 300),
        (0.05, 1),
        (2.5, 15),
        (40, 0),
        (3, 1e4),
        (1e6, 3),
    ]:
        x, mean, variance = (
            draws(b, c, dtype),
            float(polya_gamma.mean(b, c)),
            float(polya_gamma.variance(b, c)),
        )
        t = 1 / mean
        for values, expected in (
            (x, mean),
            ((x - mean) ** 2, variance),
            (np.exp(-t * x), polya_gamma.laplace_transform(b, c, t)),
        ):
            assert abs(values.mean() - expected) < 4.5 * values.std() / N**0.5


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("b", [0.02, 0.5, 1, 2, 14])
def test_the_distribution_is_within_its_stated_error(b):
    levels = np.array([0.05, 0.3, 0.6, 0.8, 0.97])
    for c in (0, 3, 40):
        found = [exact_cdf(b, c, x) for x in np.quantile(draws(b, c), levels)]
        assert_allclose(found, levels, atol=0.002)


@pytest.mark.parametrize(("b", "c"), [(1, 0.5), (1, 4), (3, 1)])
def test_agreement_with_the_polyagamma_packages_exact_method(b, c):
    peer = polyagamma.random_polyagamma(b, c, size=200_000, method="devroye", random_state=1)
    assert stats.ks_2samp(draws(b, c), peer).pvalue > 1e-3


def test_edges_shapes_and_vmap():
    b, c = np.array([0, -1, np.nan, 1, 1, 2]), np.array([1, 1, 1, np.inf, 0, 0])
    x = jax.vmap(lambda key: polya_gamma.sample(key, b, c))(jax.random.split(jax.random.key(0), 2))
    assert_allclose(x[:, :4], [[0, np.nan, np.nan, np.nan]] * 2)
    assert len(np.unique(x[:, 4:])) == 4
    assert_allclose(
        polya_gamma.laplace_transform(2.0, 0.0, np.array([-2.0, -5.0])), [np.cos(1) ** -2, np.inf]
    )
    assert_allclose(-jax.grad(polya_gamma.laplace_transform, 2)(2.0, 0.0, 0.0), 0.5)
