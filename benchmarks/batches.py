"""Thousands of small fits in one vmap beside a statsmodels loop, and the cost of a gradient."""

import jax
import numpy as np
import statsmodels.api as sm

import pgem
from benchmarks import measure, workloads


def vmapped(X, ys, **options):
    fits = jax.jit(
        jax.vmap(lambda X, y: pgem.fit(X, y, covariance="observed", **options), (None, 0))
    )
    data = jax.device_put((X, ys))
    return measure.compiled(lambda: fits(*data))


def many():
    X, ys = workloads.many(seed=measure.SEED)
    Z = sm.add_constant(X)

    def one(y):
        result = sm.Logit(y, Z).fit(disp=0)
        return result.params, result.bse

    seconds, first, fits = vmapped(X, ys)
    peer, results = measure.once(lambda: np.array([one(y) for y in ys]))
    np.testing.assert_allclose(fits.coef, results[:, 0, 1:], atol=1e-5)
    np.testing.assert_allclose(fits.std_errors, results[:, 1, 1:], atol=1e-5)
    print(
        f"many: statsmodels {peer:.1f} s, pgem {seconds:.3f} s, {peer / seconds:.0f}x; first call "
        f"{first:.1f} s",
        flush=True,
    )


def genes():
    X, ys = workloads.genes(seed=measure.SEED)
    Z = sm.add_constant(X)

    def one(y):
        try:
            result = sm.NegativeBinomial(y, Z).fit(disp=0, maxiter=200)
            return result.llf if result.converged and np.isfinite(result.bse).all() else np.nan
        except (ValueError, np.linalg.LinAlgError):
            return np.nan

    seconds, first, fits = vmapped(X, ys, family=pgem.NegativeBinomial())
    peer, likelihoods = measure.once(lambda: np.array([one(y) for y in ys]))
    lead = np.asarray(fits.log_likelihood) - likelihoods
    print(
        f"genes: statsmodels {peer:.1f} s, pgem {seconds:.3f} s, {peer / seconds:.0f}x; first call "
        f"{first:.1f} s"
    )
    print(
        f"  statsmodels: {np.isnan(likelihoods).sum()} failed, {np.sum(lead > 1e-3)} more fell "
        "short of pgem by 0.001"
    )
    print(f"  pgem: {fits!r}; {np.sum(lead < -1e-3)} fell short of statsmodels", flush=True)


def few_shot():
    rng = np.random.default_rng(measure.SEED)
    tasks, y = jax.device_put(rng.standard_normal((32, 25, 512), np.float32)), np.arange(25) % 5
    family, ridge = pgem.Multinomial(5, reference=False), pgem.Ridge(1.0)

    def loss(tasks):
        fits = jax.vmap(lambda X: pgem.fit(X, y, family=family, penalty=ridge))(tasks)
        return (fits.coef**2).sum()

    gradient = jax.jit(jax.grad(loss))
    seconds, first, _ = measure.compiled(lambda: gradient(tasks))
    print(f"few-shot gradient: {seconds:.3f} s; first call {first:.1f} s", flush=True)


def grid(n, p, penalty, tol):
    X, y = workloads.path(n, p, measure.SEED)
    lams = np.random.default_rng(0).permutation(workloads.path_grid(X, y))
    data = jax.device_put((X, y))
    mapped = jax.jit(
        jax.vmap(lambda X, y, lam: pgem.fit(X, y, penalty=penalty(lam), tol=tol), (None, None, 0))
    )
    path = measure.compiled(lambda: pgem.fit_path(*data, penalty=penalty(), lams=lams, tol=tol), 9)
    seconds, first, fits = measure.compiled(lambda: mapped(*data, lams), 9)
    np.testing.assert_allclose(fits.objective, path[2].objective, rtol=1e-6)
    print(
        f"{penalty.__name__} grid on {X.shape}: vmap {seconds:.3f} s, {seconds / path[0]:.2f} of "
        f"fit_path's time; first call {first:.1f} s",
        flush=True,
    )


def gradients():
    for name, (X, y), penalty in (
        ("collinear", workloads.collinear(), pgem.Ridge),
        ("tall", workloads.tall(), pgem.Ridge),
        ("path (10000, 200)", workloads.path(10_000, 200), lambda lam: pgem.Lasso(20 * lam)),
    ):
        data = jax.device_put((1.0, np.ones(len(y)), X, y))

        def loss(lam, weights, X, y, penalty=penalty):
            return (pgem.fit(X, y, weights=weights, penalty=penalty(lam)).coef ** 2).sum()

        functions = (
            jax.jit(f) for f in (loss, jax.value_and_grad(loss), jax.value_and_grad(loss, 1))
        )
        fit, in_lam, in_weights = (
            measure.compiled(lambda f=f, data=data: f(*data))[0] for f in functions
        )
        print(
            f"{name}: fit {fit:.3f} s; with its gradient in lam {in_lam / fit:.2f}x, in the "
            f"weights {in_weights / fit:.2f}x",
            flush=True,
        )


def main():
    many()
    genes()
    few_shot()
    grid(2100, 110, pgem.Lasso, 1e-3)
    grid(190, 4000, pgem.Lasso, 1e-3)
    grid(2100, 110, pgem.Ridge, 1e-4)
    gradients()
