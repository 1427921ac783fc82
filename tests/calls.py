"""A call of each public function that takes arrays, as a function of X and a binary y."""

import jax
import numpy as np

import pgem

PRIOR = pgem.Normal(precision=0.1)


def with_errors(X, y):
    return pgem.fit(X, y, covariance="observed")


def stepped(X, y):
    problem, solver = pgem.Problem(X, y), pgem.EM()
    return solver.step(problem, solver.init(problem))


def online(X, y):
    return pgem.online.update(pgem.online.init(X.shape[1], dtype=X.dtype), X, y)


def drawn(X, y, **options):
    return pgem.sample_posterior(0, X, y, penalty=PRIOR, draws=200, chains=2, **options)


def properties(result):
    names = (name for name in dir(type(result)) if not name.startswith("_"))
    own = {name for name in names if isinstance(getattr(type(result), name), property)}
    return own - {"batch_shape", "schema"}


# One for each type of result.
RESULTS = {
    "fit": with_errors,
    "path": lambda X, y: pgem.fit_path(X, y, n_lams=3, min_ratio=0.1),
    "folds": lambda X, y: pgem.cross_validate(X, y, key=0, folds=3, n_lams=6, penalty=pgem.Ridge()),
    "draws": drawn,
    "state": stepped,
    "trace": lambda X, y: pgem.trace(pgem.Problem(X, y), pgem.EM(), 3),
    "online": online,
    "contrast": lambda X, y: pgem.contrast(with_errors(X, y), "x0 - x1"),
    "diagnose": lambda X, y: pgem.diagnose(with_errors(X, y), X, y),
    "intervals": lambda X, y: pgem.profile_intervals(with_errors(X, y), X, y),
    "estimates": lambda X, y: pgem.predict_intervals(with_errors(X, y), X),
    "tests": lambda X, y: pgem.anova(pgem.fit(X, y, intercept=False), with_errors(X, y)),
}
CALLS = RESULTS | {
    "counts": lambda X, y: pgem.fit(X, y, family=pgem.NegativeBinomial(), covariance="sandwich"),
    "classes": lambda X, y: pgem.fit(X, y, family=pgem.Multinomial(2), covariance="observed"),
    "rows": lambda X, y: pgem.fit(X, y, weights=y, trials=y, offset=y, missing="drop", tol=0.01),
    "bounds": lambda X, y: pgem.fit(X, y, penalty=pgem.MCP(2.0), lower=-1.0, standardize=True),
    "groups": lambda X, y: pgem.fit_path(X, y, penalty=pgem.GroupLasso(groups=[0, 0, 1, 1])),
    "Firth": lambda X, y: pgem.fit(X, y, penalty=pgem.Firth()),
    "QN-EM": lambda X, y: pgem.fit(X, y, covariance="quasi_newton"),
    "IRLS": lambda X, y: pgem.fit(X, y, penalty=pgem.Lasso(1.0), solver=pgem.IRLS()),
    "relaxed": lambda X, y: pgem.cross_validate(X, y, key=0, folds=2, n_lams=3, relax=True),
    "one out": lambda X, y: pgem.cross_validate(X, y, folds="loo", n_lams=3),
    "mixed": lambda X, y: pgem.fit_mixed(
        X, y, random={"site": pgem.Grouping(np.arange(len(y)) % 8, 8)}
    ),
    "simulate": lambda X, y: pgem.simulate(0, with_errors(X, y), X),
    "passes": lambda X, y: pgem.fit_online(X, y, key=0, batch_size=40),
    "SGD": lambda X, y: pgem.fit_sgd(X, y, key=0),
    "variational": lambda X, y: pgem.fit_variational(X, y, penalty=PRIOR),
    "evidence": lambda X, y: pgem.log_evidence(X, y, penalty=PRIOR),
    "drawn counts": lambda X, y: drawn(X, y, family=pgem.NegativeBinomial()),
    "PG": lambda X, y: pgem.polya_gamma.sample(jax.random.key(0), y + 1, X.T),
    "predict": lambda X, y: pgem.predict(drawn(X, y), X),
    "log_prob": lambda X, y: pgem.log_prob(drawn(X, y), X, y),
    "predictive": lambda X, y: pgem.posterior_predictive(with_errors(X, y), X),
    "gradient": lambda X, y: jax.grad(lambda X: with_errors(X, y).std_errors.sum())(X),
    "path gradient": lambda X, y: jax.grad(lambda X: pgem.fit_path(X, y).coef.sum())(X),
    "bound gradient": lambda X, y: jax.grad(
        lambda X: pgem.fit_variational(X, y, penalty=PRIOR).lower_bound
    )(X),
}
