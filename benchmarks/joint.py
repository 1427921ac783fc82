"""Other links, ordered levels and excess zeros on 100,000 x 20, beside R and statsmodels.

R's packages run only if PGEM_R is set: ordinal, pscl and glmmTMB. The mixed models, with 1,000
levels, have no other peer.
"""

import functools
import os
import subprocess
import tempfile

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pgem
from benchmarks import measure

ROWS, COLUMNS, LEVELS = 100_000, 20, 1_000
# A peer is accurate within this much of the best log-likelihood.
GAP = 0.01
R_SECONDS = int(os.environ.get("PGEM_R_SECONDS", "120"))
NAMES = [f"x{j}" for j in range(COLUMNS)]
FIXED = "y ~ " + " + ".join(NAMES)
MIXED = f"{FIXED} + (1 | g)"
IN_R = """
suppressMessages({{library({package})}})
data <- read.csv("{path}")
seconds <- system.time(fit <- {call})[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""
POISSON, NEGBIN = pgem.Poisson(), pgem.NegativeBinomial()
CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


def sample(kind: str, spread: float = 0.0) -> pd.DataFrame:
    rng = np.random.default_rng(measure.SEED)
    X, groups = rng.standard_normal((ROWS, COLUMNS)), rng.integers(LEVELS, size=ROWS)
    eta = X @ rng.normal(0, 0.15, COLUMNS) + spread * rng.standard_normal(LEVELS)[groups]
    if kind in ("binary", "ordinal"):
        y = np.searchsorted([0] if kind == "binary" else [-2, -0.5, 0.5, 2], rng.logistic(2 * eta))
    else:
        y = rng.poisson(np.exp(1 + eta) * (rng.gamma(2, 0.5, ROWS) if kind == "negbin" else 1))
        y *= rng.logistic(size=ROWS) > 0.5 * X[:, 0] - 0.5 * X[:, 1] - 1
    return pd.DataFrame(X, columns=NAMES).assign(y=y, g=groups)


def in_r(package: str, call: str, table: pd.DataFrame) -> list[float]:
    """The seconds, and the log-likelihood."""
    with tempfile.NamedTemporaryFile() as file:
        table.to_csv(file.name)
        command = ["Rscript", "-e", IN_R.format(package=package, call=call, path=file.name)]
        try:
            done = subprocess.run(command, capture_output=True, check=True, timeout=R_SECONDS + 3)
        except subprocess.TimeoutExpired:
            return [R_SECONDS, np.nan]
    return [float(word) for word in done.stdout.split()]


def report(name: str, run, peers: dict, table: pd.DataFrame, package: str, call: str) -> None:
    seconds, first, fit = measure.compiled(run)
    assert fit.converged
    print(f"{name}: pgem {seconds:.3f} s, {fit.n_iter} iterations, first call {first:.1f} s")
    times = {}
    for peer, model in peers.items():
        once, value = measure.once(model)
        times[peer] = [once if once > 1 else measure.median(model), value]
    if os.environ.get("PGEM_R"):
        times[f"R {call.partition('(')[0]}"] = in_r(package, call, table)
    for peer, (own, value) in times.items():
        gap = float(value - float(fit.log_likelihood))
        assert not gap > GAP
        remark = "stopped" if np.isnan(gap) else f"{gap:+.1e}" + ", not accurate" * (gap < -GAP)
        print(f"  {peer}: {own:.2f} s, {own / seconds:.1f}x, {remark}", flush=True)


def fixed() -> None:
    def compare(name, kind, family, model, methods, package, call):
        table = sample(kind)
        X, y = np.ascontiguousarray(table[NAMES]), table["y"].to_numpy()
        rows = jax.device_put((X, y, X[:, :2] if family.has_zero_part else None))

        def peer(method):
            return lambda: model(y, sm.add_constant(X)).fit(method=method, maxiter=500, disp=0).llf

        def ours():
            return pgem.fit(*rows[:2], zero=rows[2], family=family, covariance="observed")

        peers = {f"statsmodels {method}": peer(method) for method in methods}
        report(name, ours, peers, table, package, call)

    for link, model, methods in (
        ("probit", sm.Probit, ["newton", "lbfgs"]),
        ("cloglog", lambda y, Z: sm.GLM(y, Z, CLOGLOG), ["IRLS", "newton"]),
    ):
        call = f'glm({FIXED}, binomial("{link}"), data)'
        compare(link, "binary", pgem.Binomial(link), model, methods, "stats", call)

    def ordered(y, Z):
        return OrderedModel(y, Z[:, 1:], distr="logit")

    call = f"clm(update({FIXED}, ordered(.) ~ .), data = data)"
    compare("ordinal", "ordinal", pgem.Ordinal(5), ordered, ["bfgs"], "ordinal", call)
    for kind, count, inflated in (
        ("poisson", POISSON, sm.ZeroInflatedPoisson),
        ("negbin", NEGBIN, sm.ZeroInflatedNegativeBinomialP),
    ):

        def model(y, Z, inflated=inflated):
            return inflated(y, Z, exog_infl=Z[:, :3])

        given = f'({FIXED} | x0 + x1, data, dist = "{kind}")'
        family = pgem.ZeroInflated(count)
        compare(f"inflated {kind}", kind, family, model, ["bfgs"], "pscl", f"zeroinfl{given}")
        # statsmodels' hurdle has all the columns in its zero part, and another link there.
        compare(f"hurdle {kind}", kind, pgem.Hurdle(count), None, [], "pscl", f"hurdle{given}")


def mixed() -> None:
    zeros = "data, ziformula = ~ x0 + x1, family"
    for name, kind, family, package, call in (
        (
            "ordinal",
            "ordinal",
            pgem.Ordinal(),
            "ordinal",
            f"clmm(update({MIXED}, ordered(.) ~ .), data = data)",
        ),
        (
            "probit",
            "binary",
            pgem.Binomial("probit"),
            "glmmTMB",
            f'glmmTMB({MIXED}, data, binomial("probit"))',
        ),
        (
            "inflated poisson",
            "poisson",
            pgem.ZeroInflated(POISSON),
            "glmmTMB",
            f"glmmTMB({MIXED}, {zeros} = poisson)",
        ),
        (
            "hurdle negbin",
            "negbin",
            pgem.Hurdle(NEGBIN),
            "glmmTMB",
            f"glmmTMB({MIXED}, {zeros} = truncated_nbinom2)",
        ),
    ):
        table, zero = sample(kind, 0.5), "~ x0 + x1" if family.has_zero_part else None
        run = functools.partial(pgem.fit_mixed, MIXED, table, family=family, zero=zero)
        report(f"mixed {name}", run, {}, table, package, call)


def main() -> None:
    fixed()
    mixed()
