import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from pgem import polya_gamma

mpmath.mp.dps = 120
PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 5e-5)])
EXACT = {
    "mean": lambda c: mpmath.tanh(c / 2) / (2 * c),
    "variance": lambda c: (mpmath.sinh(c) - c) / (4 * c**3 * mpmath.cosh(c / 2) ** 2),
}


@PRECISIONS
@pytest.mark.parametrize("name", EXACT)
def test_polya_gamma_moments_and_two_derivatives(name, dtype, rtol):
    c = np.array([0, 1e-6, 1e-3, 0.3, 2.99, 3.01, 8, 40, 200, 1e4], dtype)
    c = np.concatenate([c, -c])
    function = lambda c: getattr(polya_gamma, name)(dtype(1), c)  # noqa: E731
    for order in range(3):
        exact = [
            float(
                mpmath.diff(
                    EXACT[name], mpmath.mpf(float(x) or 1e-30), order, h=mpmath.mpf(10) ** -35
                )
            )
            for x in c
        ]
        got = jax.jit(jax.vmap(function))(c)
        assert got.dtype == dtype
        assert_allclose(got, exact, rtol, atol=1e-28)
        function = jax.grad(function)


def exact_negbin(y, log_mu, log_r):
    r, mu = mpmath.exp(log_r), mpmath.exp(log_mu)
    constant = mpmath.loggamma(y + r) - mpmath.loggamma(r) - mpmath.loggamma(y + 1)
    return constant + y * mpmath.log(mu / (mu + r)) + r * mpmath.log(r / (mu + r))


@PRECISIONS
def test_negative_binomial_likelihood_and_its_derivative_in_r(dtype, rtol):
    grid = [
        (y, np.log(max(y, 0.5) * miss), r)
        for y in (0, 1, 7, 1e3, 1e6, 1e9)
        for miss in (0.3, 1.1, 4)
        for r in (1e-3, 0.7, 12, 1e4, 1e8, 1e15)
    ]
    y, eta, r = np.array(grid, dtype).T

    def both(y, eta, r):
        def at(r):
            return pgem.NegativeBinomial(r).bind(y[None], None, np.ones(1, dtype))

        value, slope = jax.jvp(lambda r: at(r).log_likelihood(eta[None]), (r,), (r,))
        return value, slope, -at(r).dispersion_gradient(eta[None])[0]

    value, differentiated, explicit = jax.jit(jax.vmap(both))(y, eta, r)
    points = [
        (mpmath.mpf(float(a)), mpmath.mpf(float(b)), mpmath.log(float(c)))
        for a, b, c in zip(y, eta, r, strict=True)
    ]
    assert_allclose(value, [float(exact_negbin(*point)) for point in points], rtol)
    slopes = [float(mpmath.diff(exact_negbin, point, (0, 0, 1))) for point in points]
    assert_allclose(explicit, slopes, 10 * rtol)
    assert_allclose(differentiated, slopes, 10 * rtol)


@PRECISIONS
def test_binomial_likelihood_of_many_trials(dtype, rtol):
    trials, y, eta = (np.array([value], dtype) for value in (2.0**30, 2.0**29 + 2**14, 0))
    got = pgem.Binomial().bind(y, trials, np.ones(1, dtype)).log_likelihood(eta)
    exact = mpmath.log(mpmath.binomial(2**30, 2**29 + 2**14)) - 2**30 * mpmath.log(2)
    assert_allclose(got, float(exact), rtol)
