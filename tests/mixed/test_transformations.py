"""Mixed fits under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from tests.compiling import single_precision
from tests.mixed.test_fits import grouped, with_ones

pytestmark = pytest.mark.slow


def test_each_member_of_a_batch_has_its_own_status():
    X, y, index = grouped()
    crossed = pgem.Grouping(np.arange(90) // 30, 3)

    def fit(y, index):
        return pgem.fit_mixed(X, y, random={"z": pgem.Grouping(index, 9), "a": crossed})

    ys = np.array([y, X[:, 0] > 0, 2 * y, y, y])
    fits = jax.jit(jax.vmap(fit))(ys, np.array([index, index, index, index + 1, 0 * index]))
    names = [pgem.Status(status).name for status in fits.status.tolist()]
    assert names == ["CONVERGED", "SEPARATED", *["INVALID_INPUT"] * 3]
    assert list(fits.random) == ["z", "a"] and np.isnan(fits.coef[2:]).all()
    alone = fit(y, index)
    assert_allclose(fits[0].random["z"].modes, alone.random["z"].modes, 1e-5, 1e-7)
    random = {"z": pgem.Grouping(index, 9), "a": crossed}
    predictions = [pgem.predict(own, X, random=random) for own in (fits, alone)]
    assert_allclose(predictions[0][0], predictions[1], 1e-6)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("crossed", marks=pytest.mark.exhaustive),
        "quadrature",
        pytest.param("negative_binomial", marks=pytest.mark.exhaustive),
    ],
)
def test_derivatives_agree_with_finite_differences(kind):
    family = kind if kind == "negative_binomial" else "binomial"
    X, y, index = grouped(family=family)
    random = {"g": pgem.Grouping(index, 9, with_ones(X[:, 1]) if kind == "crossed" else None)}
    random |= (
        {"h": pgem.Grouping(np.argsort(np.argsort(y + X[:, 0])) // 30, 3)}
        if kind == "crossed"
        else {}
    )
    options = {"family": family, "quadrature": 7 if kind == "quadrature" else 1, "tol": 1e-8}
    options["covariance"] = "observed" if kind == "crossed" else None  # errors compile slowly

    def figure(X, offset, weights):
        fit = pgem.fit_mixed(X, y, random=random, offset=offset, weights=weights, **options)
        own = fit.random["g"]
        parts = fit.coef[0], fit.log_likelihood / 10, own.cov[0, 0]
        parts += (fit.std_errors[1],) if fit.covariance else ()
        return sum(parts) + own.modes[1, 0] + own.std_errors[2, 0]

    at = X, np.zeros(90), np.ones(90)
    gradients = jax.grad(figure, (0, 1, 2))(*at)
    for i, gradient in enumerate(gradients):
        way = 1e-4 * np.random.default_rng(i).standard_normal(gradient.shape)
        up, down = (figure(*at[:i], at[i] + sign * way, *at[i + 1 :]) for sign in (1, -1))
        assert_allclose(np.sum(gradient * way), (up - down) / 2, 1e-3)


def test_a_failed_member_adds_nothing_to_a_gradient():
    X, y, index = grouped()

    def slope(X, y):
        random = {"g": pgem.Grouping(index, 9)}
        return pgem.fit_mixed(X, y, random=random, covariance=None).coef[0]

    ys = np.array([y, X[:, 0] > 0, y * np.nan])
    gradients = jax.vmap(jax.grad(slope), (None, 0))(X, ys)
    assert np.abs(gradients[0]).max() > 1e-3 and not np.any(gradients[1:])


@pytest.mark.exhaustive
def test_a_bootstrap_from_a_table_reproduces_the_standard_errors():
    X, y, index = grouped(n=400, size=40, family="poisson")
    table = {"y": y, "x": X[:, 0], "g": index}
    with single_precision():
        fit = pgem.fit_mixed("y ~ x + (1 | g)", table, family="poisson")

        def refit(key):
            drawn = table | {"y": pgem.simulate(key, fit, table)}
            return pgem.fit_mixed(fit.formula, drawn, family="poisson", start=fit)

        fits = jax.vmap(refit)(jax.random.split(jax.random.key(0), 400))
    assert fits.converged.all() and fits.coef.dtype == jnp.float32
    assert_allclose(np.std(fits.intercept), fit.intercept_std_error, 0.12)
    assert_allclose(np.mean(fits.random["g"].cov), fit.random["g"].cov[0, 0], 0.1)
