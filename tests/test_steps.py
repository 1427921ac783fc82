"""The steps as parts of other models: their values, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pgem
from tests.data import slow_but

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 3))
Y = (rng.logistic(X @ [1.0, -1.0, 0.0]) > 0).astype(float)
COUNTS = rng.poisson(np.exp(X[:, 0] / 2)).astype(float)
LABELS = np.argmax(X + rng.gumbel(size=X.shape), axis=1)
START = pgem.Params(jnp.array([0.3, -0.2, 0.1]), jnp.array(0.1))


def quadratic(sites, eta):
    return sites.constant + sites.kappa * eta - sites.omega * eta**2 / 2


def odds_likelihood(ways, successes, failures, psi):
    return np.log(ways) + successes * special.log_expit(psi) + failures * special.log_expit(-psi)


LIKELIHOODS = {
    "binomial": ({"trials": 7}, lambda e: odds_likelihood(special.binom(7, 3), 3, 4, e)),
    "counts": (
        {"family": pgem.NegativeBinomial(2.5)},
        lambda e: odds_likelihood(special.binom(4.5, 3), 3, 2.5, e - np.log(2.5)),
    ),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_sites_touch_the_likelihood_from_below(name, dtype):
    options, exact = LIKELIHOODS[name]
    eta, grid = np.array([-8, -1, 0, 1e-4, 2, 9], dtype), np.linspace(-12, 12, 97)[:, None]
    sites = jax.tree.map(np.asarray, pgem.augment(3, eta, weights=2, **options))
    slack = 1000 * np.finfo(dtype).eps
    assert sites.omega.dtype == dtype
    np.testing.assert_allclose(quadratic(sites, eta), 2 * exact(eta.astype(float)), rtol=slack)
    assert (quadratic(sites, grid) <= 2 * exact(grid) + slack).all()


def test_a_class_site_bounds_the_likelihood_with_the_others_held():
    eta = np.array([0.5, -1.0, 2.0])
    sites = jax.tree.map(np.asarray, pgem.augment(1, eta, family="multinomial"))
    for k, move in np.ndindex(3, 9):
        moved = eta + (move - 4) * np.eye(3)[k]
        gap = special.log_softmax(moved)[1] - quadratic(sites, moved)[k]
        assert abs(gap) < 1e-12 if move == 4 else gap > -1e-12


def test_variational_sites_give_the_best_bound_on_the_expected_likelihood():
    def bound(variance):
        sites = pgem.augment(1, 0.7, variance=variance)
        return float(quadratic(sites, 0.7) - sites.omega * 2.0 / 2)

    exact = integrate.quad(lambda e: special.log_expit(e) * stats.norm.pdf(e, 0.7, 2**0.5), -20, 20)
    assert max(bound(1.5), bound(2.5)) < bound(2.0) < exact[0]


def test_drawn_sites_have_the_polya_gamma_mean():
    drawn = pgem.augment(np.ones(20_000), 1.5, trials=3, key=0)
    np.testing.assert_allclose(drawn.omega.mean(), 3 * np.tanh(0.75) / 3, rtol=0.02)
    np.testing.assert_allclose(drawn.kappa, -0.5)


def test_a_bad_cell_is_named_or_nan_unless_its_weight_is_zero():
    y, eta = np.array([1.0, 2.0]), np.zeros(2)
    with pytest.raises(ValueError, match="y"):
        pgem.augment(y, eta)
    assert np.isnan(jax.jit(pgem.augment)(y, eta).omega).tolist() == [False, True]
    assert [own[1] for own in pgem.augment([1, np.nan], eta, weights=[1, 0])] == [0, 0, 0]
    with pytest.raises(ValueError, match="Poisson"):
        pgem.augment(y, eta, family="poisson")


def test_an_m_step_on_sites_is_weighted_least_squares_with_its_own_prior():
    sites = pgem.augment(Y, X @ START.coef)
    Z = np.column_stack([np.ones(len(X)), X])
    matrix = Z.T @ (np.asarray(sites.omega)[:, None] * Z) + np.diag([0, 5.0, 5, 5])
    params = pgem.m_step(pgem.Problem(X, Y, penalty=pgem.Ridge(5.0)), sites)
    np.testing.assert_allclose(params.coef, np.linalg.solve(matrix, Z.T @ (Y - 0.5))[1:])


def by_hand(method, penalty):
    def step(lam):
        problem = pgem.Problem(X, Y, penalty=penalty(lam), weights=1 + lam * Y)
        return pgem.m_step(problem, pgem.e_step(problem, START), method).coef

    return step


def traced(solver, y=Y, penalty=pgem.Ridge, **model):
    def steps(lam):
        problem = pgem.Problem(X, y, penalty=penalty(lam), weights=1 + lam * Y, **model)
        return pgem.trace(problem, solver, 2).params.coef[-1]

    return steps


def streamed(penalty, **options):
    def estimate(lam):
        def update(state, batch):
            return pgem.online.update(state, lam * batch[0], batch[1]), None

        state = pgem.online.init(3, penalty=penalty(lam), **options)
        state, _ = jax.lax.scan(update, state, (X.reshape(3, -1, 3), Y.reshape(3, -1)))
        return pgem.online.finalize(state).coef

    return estimate


STEPS = {
    "Cholesky": by_hand(pgem.Cholesky(), pgem.Ridge),
    "Cholesky, lasso": by_hand(pgem.Cholesky(), pgem.Lasso),
    "CG": by_hand(pgem.CG(tol=1e-12), pgem.Ridge),
    "coordinates": by_hand(pgem.CoordinateDescent(tol=1e-12), pgem.Lasso),
    "EM, classes": traced(pgem.EM(), LABELS, family=pgem.Multinomial(3)),
    "EM, unknown r": traced(pgem.EM(), COUNTS**2, family=pgem.NegativeBinomial()),
    "EM, Firth": traced(pgem.EM(), penalty=lambda _: pgem.Firth()),
    "QNEM": traced(pgem.QNEM()),
    "IRLS": traced(pgem.IRLS()),
    "default": traced(pgem.AcceleratedEM()),
    "online": streamed(pgem.Ridge),
    "online, by a schedule": streamed(pgem.Lasso, schedule=pgem.online.PowerSchedule()),
    "fit_online": lambda lam: (
        pgem.fit_online(X, Y, penalty=pgem.Ridge(lam), batch_size=20, key=0).coef
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", slow_but(list(STEPS), "Cholesky"))
def test_both_modes_of_differentiation_match_finite_differences(name):
    @jax.jit
    def evaluate(lam):
        value, pull = jax.vjp(lambda lam: jnp.sum(jnp.sin(STEPS[name](lam))), lam)
        # The transpose is made from the forward rule, so this tries both.
        return value, pull(1.0)[0]

    slope = (evaluate(1.5 + 1e-5)[0] - evaluate(1.5 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(evaluate(1.5)[1], slope, rtol=1e-4)


def test_stepping_em_ends_at_the_fit_and_says_so():
    problem, solver = pgem.Problem(X, Y), pgem.EM()
    state = jax.lax.fori_loop(0, 200, lambda _, at: solver.step(problem, at), solver.init(problem))
    assert state.status == pgem.Status.CONVERGED
    np.testing.assert_allclose(state.params.coef, pgem.fit(X, Y).coef, atol=1e-3)


@pytest.mark.slow
def test_gibbs_steps_reach_the_posterior_that_quadrature_gives():
    x, y = X[:15, :1], Y[:15]
    problem = pgem.Problem(x, y, intercept=False, penalty=pgem.Ridge(0.5))

    def sweep(params, key):
        params = pgem.gibbs_step(key, problem, params)
        return params, params.coef[0]

    start = pgem.Params(jnp.zeros(1), jnp.zeros(()))
    draws = jax.lax.scan(sweep, start, jax.random.split(jax.random.key(0), 5000))[1]
    grid = np.linspace(-8, 8, 2001)
    mass = special.softmax(special.log_expit((2 * y - 1)[:, None] * x * grid).sum(0) - grid**2 / 4)
    mean = mass @ grid
    exact = mean, np.sqrt(mass @ (grid - mean) ** 2)
    np.testing.assert_allclose([draws.mean(), draws.std()], exact, atol=0.04)


def test_draws_have_the_fits_covariance_and_predict():
    fit = pgem.fit(X, Y, covariance="observed")
    draws = jax.tree.map(np.asarray, fit.draw(0, 20_000))
    np.testing.assert_allclose(np.cov(draws.intercept, draws.coef.T), fit.cov, atol=0.01)
    one = pgem.Params(draws.coef[0], draws.intercept[0])
    np.testing.assert_allclose(pgem.predict(one, X), special.expit(X @ one.coef + one.intercept))


def test_fits_of_one_model_share_a_structure_whatever_the_penalty():
    def structure(penalty):
        return jax.tree.structure(jax.eval_shape(lambda X: pgem.fit(X, Y, penalty=penalty), X))

    assert len({structure(own) for own in (None, pgem.Lasso(1.0), pgem.Firth())}) == 1


def test_no_rows_give_the_prior():
    model = {"penalty": pgem.Normal(mean=2.0, precision=4.0), "intercept": False}
    for fit in (
        pgem.online.finalize(pgem.online.init(3, **model), "observed"),
        pgem.fit(X, Y, weights=np.zeros(len(X)), covariance="observed", **model),
    ):
        np.testing.assert_allclose([fit.coef, fit.std_errors], [[2] * 3, [0.5] * 3])


def one_pass(key, truth, batch_size, **options):
    """The errors of the estimate, in its own standard errors."""
    for_x, for_y = jax.random.split(key)
    X = jax.random.normal(for_x, (2000 // batch_size, batch_size, 3))
    y = jax.random.bernoulli(for_y, jax.nn.sigmoid(X @ truth[1:] + truth[0]))
    state, _ = jax.lax.scan(
        lambda state, batch: (pgem.online.update(state, *batch), None),
        pgem.online.init(3, **options),
        (X, y),
    )
    fit = pgem.online.finalize(state, "observed")
    return (fit.coef - truth[1:]) / fit.std_errors


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("batch_size", "schedule"), [(1, None), (20, lambda _: 0.1)])
def test_online_intervals_cover_and_no_early_separation_leads_astray(batch_size, schedule):
    run = jax.jit(jax.vmap(lambda *of: one_pass(*of, batch_size, schedule=schedule), (0, None)))
    for truth in ([-3.0, 1, -1, 0], [0.0, 4, -3, 1]):
        errors = np.abs(run(jax.random.split(jax.random.key(0), 300), jnp.array(truth)))
        assert 0.92 < np.mean(errors < 1.96) < 0.98 and errors.max() < 5


def test_forgetting_is_a_fit_with_fading_weights():
    rng = np.random.default_rng(1)
    batches = rng.standard_normal((10, 400, 3))
    ys = rng.logistic(batches[..., 0] * np.linspace(1, 0.5, 10)[:, None]) > 0
    state = pgem.online.init(3, forgetting=0.7)
    for batch in zip(batches, ys, strict=True):
        state = pgem.online.update(state, *batch)
    own = pgem.online.finalize(state, "observed")
    weights = np.repeat(0.7 ** np.arange(9, -1, -1), 400)
    exact = pgem.fit(batches.reshape(-1, 3), ys.ravel(), weights=weights, covariance="observed")
    assert (np.abs(own.coef - exact.coef) < 0.5 * exact.std_errors).all()
    np.testing.assert_allclose(own.std_errors, exact.std_errors, rtol=0.1)


@pytest.mark.slow
def test_firths_penalty_copies_no_x_for_each_member():
    X, ys = jnp.ones((20_000, 60)), jnp.ones((16, 20_000))
    fits = jax.jit(lambda X, ys: jax.vmap(lambda y: pgem.fit(X, y, penalty=pgem.Firth()).coef)(ys))
    assert fits.lower(X, ys).compile().memory_analysis().temp_size_in_bytes < 8 * X.nbytes


def test_steps_on_sites_rest_at_the_optimum_of_symmetric_classes():
    model = {"family": pgem.Multinomial(3, reference=False), "penalty": pgem.Ridge(1.0)}
    fit = pgem.fit(X, LABELS, **model)
    sites = pgem.augment(LABELS, X @ fit.coef + fit.intercept[None], family=model["family"])
    moved = pgem.m_step(pgem.Problem(X, LABELS, **model), sites)
    np.testing.assert_allclose(moved.coef, fit.coef, atol=1e-5)
    with pytest.raises(ValueError, match="labels have no such axis"):
        pgem.augment(LABELS[:, None], X, family="multinomial")


@pytest.mark.slow
def test_firths_surrogate_is_level_at_firths_estimate():
    fit = pgem.fit(X, Y, penalty=pgem.Firth(), tol=1e-8)
    surrogate = pgem.e_step(pgem.Problem(X, Y, penalty=pgem.Firth()), fit)
    np.testing.assert_allclose(surrogate.gradient, 0, atol=1e-6)


@pytest.mark.slow
def test_bad_values_never_become_numbers():
    sites = jax.jit(pgem.augment)(np.append(Y[1:], np.nan), np.zeros(len(Y)))
    assert np.isnan(pgem.m_step(pgem.Problem(X, Y), sites, pgem.CG()).coef).all()
    draw = jax.jit(lambda y: pgem.gibbs_step(0, pgem.Problem(X, y), START))(2 * Y - 1)
    assert np.isnan(draw.coef).all()


def test_whole_coefficients_keep_a_fractional_intercept():
    assert pgem.linear_predictor(pgem.Params(jnp.array([1, 2]), 0.5), [[1.0, 0.0]]) == 1.5


def test_a_second_pass_does_not_make_a_forgetful_state_forget_everything():
    state = pgem.online.update(pgem.online.init(3, forgetting=0.5), X, Y)
    assert pgem.online.update(state, X, Y, repeat=True).n_rows == len(X)
    with pytest.raises(ValueError, match="never forgets"):
        pgem.online.init(3, forgetting=0.5, schedule=pgem.online.PowerSchedule(), burn_in=5)
