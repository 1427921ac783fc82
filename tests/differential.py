"""Thousands of small awkward problems, each judged by `certificate`.

python -m tests.differential [count] [first seed] [--peers | --large] [--route=NAME] [--only=REGEX]

Blocks of 100,000 seeds take turns between the paper's families and penalties, and those with the
Poisson family, groups, MCP, SCAD and bounds. `ROUTES` names the other ways to the same fit, each of
which must satisfy the same certificate. A problem that shows a fault is kept by name, with
`python -m tests.hard_problems`.

With --large each problem's rows are repeated, some once and some thousands of times, sorted or
shuffled. That brings in the solver's samples and blocks, and rounding errors that add up.
"""

import collections
import contextlib
import os
import re
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import pgem
from pgem.objective.costs import Costs
from tests.certificate import Case

# Problems are padded to these shapes, with rows of weight 0 and columns of zeros.
ROWS, COLUMNS, CLASSES = 80, 8, 3
LARGE_ROWS = 100_003
FAMILIES = ("binomial", "trials", "negbin", "negbin_free_r", "multinomial", "symmetric")
PENALTIES = ("none", "ridge", "elastic_net", "none", "bridge")
BLOCK = 100_000
MORE_FAMILIES = ("binomial", "poisson", "negbin_free_r", "multinomial", "symmetric")
MORE_PENALTIES = ("groups", "mcp", "bounds", "scad", "bounded_lasso", "ridge", "none")


def kind_of(seed):
    """The family, the penalty and whether it is in float32."""
    if seed // BLOCK % 2 == 0:
        return FAMILIES[seed % 6], PENALTIES[seed % 5], seed // 30 % 3 == 2
    return MORE_FAMILIES[seed % 5], MORE_PENALTIES[seed % 7], seed % 3 == 2


def design(rng, n, p, single):
    """Well-scaled columns, which generate y, and the awkward form in which they are given."""
    X = rng.standard_normal((n, p)) + rng.choice([0, 1, 3]) * rng.standard_normal((n, 1))
    for j in np.flatnonzero(rng.random(p) < 0.2):
        X[:, j] = rng.random(n) < rng.choice([0.08, 0.5])
    given = X.copy()
    if rng.random() < 0.2:
        given[rng.integers(n)] *= rng.choice([30, 100 if single else 1e4])
    if rng.random() < 0.25:
        given[:, rng.integers(p)] += 2000 if single else rng.choice([2000, 1.7e9])
    if rng.random() < 0.3:
        given *= 10.0 ** rng.integers(-8, 13, p)
    if p > 1 and rng.random() < 0.2:
        given[:, -1] = rng.choice([-2, 0, 1]) * given[:, 0] if rng.random() < 0.7 else 3
    return X, given


def response(rng, family, X, offset):
    n, p = X.shape
    strength = rng.choice([0.3, 1, 3]) / np.sqrt(p)
    eta = X @ (strength * rng.standard_normal((p, offset.shape[1]))) + offset
    eta += rng.choice([0, 0, 2]) * rng.standard_normal(offset.shape[1])
    trials = rng.integers(1, rng.choice([4, 1000]), n) if family == "trials" else np.ones(n, int)
    if eta.shape[1] > 1:
        return np.argmax(eta + rng.gumbel(size=eta.shape), axis=1), trials
    if family.startswith("negbin") or family == "poisson":
        r, mu = rng.choice([0.2, 2, 1e4]), np.exp(np.minimum(eta[:, 0] + rng.choice([0, 3, 9]), 14))
        return rng.poisson(mu * rng.gamma(r, 1 / r, n)), trials
    return rng.binomial(trials, special.expit(eta[:, 0])), trials


def repeated_rows(rng, n):
    """Which of n rows each row of a large problem is."""
    shares = rng.random(n) * (rng.random(n) > rng.choice([0, 0.2, 0.5])) + 1e-9
    rows = np.repeat(np.arange(n), 1 + rng.multinomial(LARGE_ROWS - n, shares / shares.sum()))
    return rng.permutation(rows) if rng.random() < 0.4 else rows


def padded(values, shape, dtype):
    added = [(0, full - size) for full, size in zip(shape, np.shape(values), strict=True)]
    return np.pad(values, added).astype(dtype)


def draw(seed, large=False):
    """A problem, as text, numbers and arrays."""
    rng = np.random.default_rng(seed)
    family, penalty, single = kind_of(seed)
    dtype = np.float32 if single else np.float64
    classes = CLASSES if family in ("multinomial", "symmetric") else 1
    n, p = rng.choice([6, 20, 50, ROWS, ROWS]), rng.integers(1, COLUMNS + 1)
    X, given = design(rng, n, p, single)
    offset = rng.choice([0, 0, 1]) * rng.standard_normal((n, classes))
    y, trials = response(rng, family, X, offset)
    weights = [np.ones(n), np.ones(n), rng.integers(1, 4, n), rng.lognormal(0, 1.5, n)]
    problem = {"family": family, "penalty": penalty, "X": given.astype(dtype), "y": y}
    problem |= {"trials": trials, "offset": offset.astype(dtype)}
    problem["weights"] = weights[rng.integers(4)].astype(dtype)

    spread = np.std(given, axis=0)
    spread = padded(np.where(spread > 1e-12 * np.abs(given).max(0), spread, 0), [COLUMNS], dtype)
    spread[spread == 0] = 1
    problem["lam"] = dtype(10 ** rng.uniform(-2, 1.5))
    problem["l1_ratio"] = rng.choice([1, 1, 0.5])
    factors = (rng.random(COLUMNS) > rng.choice([0, 0.3])) * spread ** rng.integers(2)
    problem["factors"] = factors.astype(dtype)
    if penalty == "groups":
        problem["groups"] = rng.integers(0, 4, COLUMNS)
        problem["l1_ratio"] = rng.choice([0, 0, 0.5])
    if penalty.startswith("bound"):
        lower = rng.choice([-np.inf, -np.inf, -3, 0, 0, 0.2], COLUMNS)
        upper = rng.choice([np.inf, np.inf, 0.2, 2], COLUMNS)
        problem["lower"], problem["upper"] = (np.array([lower, upper]) / spread).astype(dtype)
    shape = (classes, COLUMNS)[classes == 1 :]
    problem["start"] = (rng.choice([0, 0, 1, 50]) * rng.choice([-1, 1], shape) / spread).T
    problem["r"] = 10 ** rng.uniform(-1, 3)
    return problem | {"rows": repeated_rows(rng, n)} if large else problem


def penalty_of(problem):
    """As pgem takes it, and as the terms of a `Case`."""
    lam, factors, share = (problem[name] for name in ("lam", "factors", "l1_ratio"))
    strengths = float(lam) * factors.astype(float)
    if problem["penalty"] == "groups":
        groups, joined = problem["groups"], problem["family"] == "symmetric"
        terms = {"l1": share * strengths, "group_weights": (1 - share) * strengths}
        terms |= {"groups": groups, "across_classes": joined}
        return pgem.GroupLasso(lam, groups, share, factors, across_classes=joined), terms
    return {
        "ridge": (pgem.Ridge(lam, factors), {"l2": strengths}),
        "elastic_net": (
            pgem.ElasticNet(lam, share, factors),
            {"l1": share * strengths, "l2": (1 - share) * strengths},
        ),
        "bridge": (pgem.Bridge(lam, 0.5, factors), {"l1": strengths, "alpha": 0.5}),
        "mcp": (pgem.MCP(lam, 3, factors), {"l1": strengths, "levelling": ("mcp", 3)}),
        "scad": (pgem.SCAD(lam, 4, factors), {"l1": strengths, "levelling": ("scad", 4)}),
        "bounded_lasso": (pgem.Lasso(lam, factors), {"l1": strengths}),
    }.get(problem["penalty"], (None, {}))


def posed(problem):
    """The data and other arguments of its fit, and the same problem as a `Case`."""
    family, dtype, classes = problem["family"], problem["X"].dtype, problem["offset"].shape[1]
    X = padded(problem["X"], [ROWS, COLUMNS], dtype)
    offset = padded(problem["offset"], [ROWS, classes], dtype)
    y, weights, trials = (padded(problem[k], [ROWS], dtype) for k in ("y", "weights", "trials"))
    penalty, terms = penalty_of(problem)
    bounds = {name: problem[name] for name in ("lower", "upper") if name in problem}
    rows = problem.get("rows", np.arange(ROWS))
    arguments = {
        "family": {
            "negbin": pgem.NegativeBinomial(problem["r"]),
            "negbin_free_r": pgem.NegativeBinomial(),
            "poisson": pgem.Poisson(),
            "multinomial": pgem.Multinomial(CLASSES),
            "symmetric": pgem.Multinomial(CLASSES, reference=False),
        }.get(family, pgem.Binomial()),
        "penalty": penalty,
        "weights": weights[rows],
        "offset": offset[rows],
        "trials": trials[rows] if family == "trials" else None,
        "start": pgem.Params(problem["start"], np.zeros(problem["start"].shape[1:])),
    }
    kind = "multinomial" if classes > 1 else "negbin" if family.startswith("negbin") else "binomial"
    kind = "poisson" if family == "poisson" else kind
    weights = weights * np.bincount(rows, minlength=ROWS)
    case = Case(
        X, y, kind, weights, offset, trials, classes, family != "symmetric", **terms, **bounds
    )
    return (X[rows], y[rows]), arguments | bounds, case


def judge(case, fit, claims_success, single=False, free_r=False):
    """One of "right", "wrong" (and claiming success), "unsolved" (though solvable) and "nan"."""
    if not np.isfinite(case.theta(fit)).all():
        return "nan" if claims_success else "right" if case.separated(fit) else "unsolved"
    if case.separated(fit):
        return "wrong" if claims_success else "right"
    if not claims_success:
        return "unsolved"
    off = not case.decrement(fit) <= (0.1 if single else 1e-3) + case.representation_error(fit)
    if free_r:
        off |= case.gain_from_r(fit) > (1e-2 if single else 1e-4)
    if not single and hasattr(fit, "aliased"):
        unpenalised = np.sum(case.unpenalised)
        off |= unpenalised - np.sum(np.asarray(fit.aliased)) != case.rank()
    return "wrong" if off else "right"


def traced(X, y, **arguments):
    """Unpadded, as one program, and with no start."""
    return _TRACED(X, y, **arguments | {"start": None})


_TRACED = jax.jit(pgem.fit)


@jax.jit
def in_a_grid(X, y, *, penalty, start, **arguments):
    """Between a stronger and a weaker neighbour. No penalty is a ridge of strength 0."""
    penalty = pgem.Ridge(0.0) if penalty is None else penalty
    lams = jnp.stack([5 * penalty.lam + 0.1, penalty.lam, penalty.lam / 5]).astype(X.dtype)
    each = jax.vmap(lambda lam: pgem.fit(X, y, penalty=penalty.replace(lam=lam), **arguments))
    return each(lams)[1]


@contextlib.contextmanager
def sharing_a_matrix(wide):
    """As the members of a larger problem would on an accelerator. JAX's caches do not see this."""
    with (
        mock.patch.dict(os.environ, PGEM_ROUTE="accelerator"),
        mock.patch.multiple(Costs, shares_matrix=True, is_wide=wide),
    ):
        yield


def from_table(X, y, **arguments):
    return pgem.fit({f"x{j}": column for j, column in enumerate(X.T)}, y, **arguments)


def streamed(X, y, *, weights, offset, trials, start, **model):
    rows = {"X": X, "y": y, "weights": weights, "offset": offset, "trials": trials}
    order = np.argsort(y, kind="stable").reshape(4, -1)
    batches = [{k: v[part] for k, v in rows.items() if v is not None} for part in order]
    return pgem.fit_stream(batches, tol=1e-3 if X.dtype == np.float32 else 1e-4, **model)


def preconditioned_by(kind):
    """As a large problem would be."""
    return mock.patch.object(Costs, "preconditioner", lambda *_, **__: kind)


# The function that fits, and the setting in which it does.
ROUTES = {
    "plain": (pgem.fit, contextlib.nullcontext),
    "traced": (traced, contextlib.nullcontext),
    "table": (from_table, contextlib.nullcontext),
    "stream": (streamed, lambda: mock.patch.object(pgem.online.tuning, "MOST_SAMPLED_ROWS", 36)),
    "accelerator": (pgem.fit, lambda: mock.patch.dict(os.environ, PGEM_ROUTE="accelerator")),
    "grid": (in_a_grid, lambda: sharing_a_matrix(wide=False)),
    "wide grid": (in_a_grid, lambda: sharing_a_matrix(wide=True)),
    "shared": (pgem.fit, lambda: preconditioned_by("shared")),
    "spiked": (pgem.fit, lambda: preconditioned_by("spiked")),
    "products": (pgem.fit, lambda: mock.patch.object(Costs, "lasso_keeps_matrix", False)),
}


def outcome(problem, route="plain"):
    data, arguments, case = posed(problem)
    function, setting = ROUTES[route]
    with warnings.catch_warnings(), setting():
        warnings.simplefilter("ignore")
        fit = jax.device_get(function(*data, **arguments))
        free_r = problem["family"] == "negbin_free_r"
        verdict = judge(case, fit, bool(fit.converged), data[0].dtype == np.float32, free_r)
    if verdict == "right" and not fit.converged and fit.status != pgem.Status.SEPARATED:
        verdict = "unsolved"
    return verdict, fit


def peer_outcomes(seed):
    """The peers at their defaults on the float64 binomial problems that they can express.

    A peer claims success if it neither warns nor raises. A claim that is too far from a finite
    optimum is "loose", not "wrong", unless the peer makes it at a tolerance of 1e-12 too.
    """
    import statsmodels.api as sm
    from sklearn.linear_model import LogisticRegression

    case = posed(draw(seed))[2]
    if kind_of(seed) not in (("binomial", "none", False), ("binomial", "ridge", False)):
        return {}

    def with_statsmodels(**limits):
        used = np.r_[True, case.X.any(axis=0)]
        Z = np.column_stack([np.ones(len(case.X)), case.X])
        rows = {"offset": case.offset[:, 0], "freq_weights": case.weights}
        result = sm.GLM(case.y, Z[:, used], sm.families.Binomial(), **rows).fit(**limits)
        params = np.zeros(len(used))
        params[used] = result.params
        return params[1:], params[0], result.converged

    def with_sklearn(**limits):
        strength = case.l2.max()
        model = LogisticRegression(C=1 / strength if strength else np.inf, **limits)
        model.fit(case.X, case.y, sample_weight=case.weights)
        return model.coef_[0], model.intercept_[0], True

    peers = {} if case.l2.any() else {"statsmodels": with_statsmodels}
    if not case.offset.any() and np.ptp(case.l2[1:]) == 0:
        peers["scikit-learn"] = with_sklearn

    def verdict_on(run, **limits):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                coef, intercept, success = run(**limits)
            except (ValueError, np.linalg.LinAlgError):
                coef, intercept, success = np.zeros(COLUMNS), 0.0, False
        fit = SimpleNamespace(coef=coef, intercept=intercept)
        # Their default tolerances are looser than pgem's, so they get float32's allowance.
        verdict = judge(case, fit, success and not caught, single=True)
        if verdict != "wrong" or limits or case.separated(fit):
            return verdict
        return "wrong" if verdict_on(run, tol=1e-12) == "wrong" else "loose"

    return {name: verdict_on(run) for name, run in peers.items()}


def main(count=2700, first=0, peers=False, large=False, route="plain", only=""):
    jax.config.update("jax_enable_x64", True)
    tally = collections.defaultdict(collections.Counter)
    # In the order of their kinds, so that each compiles once.
    for seed in sorted(range(first, first + count), key=kind_of):
        if not re.search(only, " ".join(map(str, kind_of(seed)))):
            continue
        verdict, fit = outcome(draw(seed, large), route)
        tally[f"pgem {fit.coef.dtype}"][verdict] += 1
        if verdict != "right":
            kind = ", ".join([*kind_of(seed)[:2], str(fit.coef.dtype)])
            ending = f"{pgem.Status(int(fit.status)).name} at {fit.n_iter}"
            print(f"seed {seed} ({kind}): {verdict}, {ending}", flush=True)
        for name, peer_verdict in (peer_outcomes(seed) if peers else {}).items():
            tally[name][peer_verdict] += 1
    for name, counts in tally.items():
        print(
            f"{name}: {counts.total()} problems;",
            *(f"{counts[k]} {k}" for k in ("wrong", "loose", "unsolved", "nan")),
        )
    failures = [
        tally[f"pgem {dtype}"][k] for dtype in ("float32", "float64") for k in ("wrong", "nan")
    ]
    return int(any(failures) or tally["pgem float64"]["unsolved"] > 0)


if __name__ == "__main__":
    pairs = [word[2:].partition("=") for word in sys.argv[1:] if word.startswith("--")]
    flags = {name: value or True for name, _, value in pairs}
    sys.exit(main(*(int(word) for word in sys.argv[1:] if word.isdigit()), **flags))
