"""Online EM beside SGD on `collinear`. Draws build/online.png."""

from pathlib import Path

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.linear_model import SGDClassifier

import pgem
from benchmarks import measure, workloads

KEY = jax.random.key(measure.SEED)


def curves(signal):
    """Each method's (passes, seconds, excess loss). SGD's settings are the best at 50 passes."""
    X, y = workloads.collinear(signal=signal, seed=measure.SEED)
    data = jax.device_put((X, y))

    def loss(model):
        eta = X @ np.ravel(model[0]) + np.ravel(model[1])
        return np.sum(np.logaddexp(0, eta) - y * eta)

    def ours(function, passes, **options):
        fit = function(*data, key=KEY, passes=passes, **options)
        return fit.coef, fit.intercept

    def sklearn(passes, rate):
        settings = {
            "penalty": None,
            "learning_rate": "constant",
            "eta0": rate,
            "tol": None,
            "random_state": 0,
        }
        model = SGDClassifier(
            "log_loss", max_iter=passes, average=passes * len(y) // 2, **settings
        ).fit(X, y)
        return model.coef_, model.intercept_

    def best(run, settings):
        return min(
            settings,
            key=lambda name: np.nan_to_num(
                loss(measure.once(lambda: run(settings[name]))[1]), nan=np.inf
            ),
        )

    optimizers = {rate: optax.sgd(rate, momentum=0.9) for rate in (0.01, 0.03, 0.1, 0.3)}
    own_rate = best(lambda optimizer: ours(pgem.fit_sgd, 50, optimizer=optimizer), optimizers)
    peer_rate = best(
        lambda rate: sklearn(50, rate), {rate: rate for rate in (0.01, 0.03, 0.1, 0.3)}
    )
    paper = {"schedule": pgem.online.PowerSchedule(), "burn_in": 100}
    methods = {
        "online EM": (lambda passes: ours(pgem.fit_online, passes), (1, 2, 3)),
        "the paper's rule": (lambda passes: ours(pgem.fit_online, passes, **paper), (1, 3)),
        f"fit_sgd, momentum, rate {own_rate}": (
            lambda passes: ours(pgem.fit_sgd, passes, optimizer=optimizers[own_rate]),
            (3, 12, 50),
        ),
        f"SGDClassifier, rate {peer_rate}": (
            lambda passes: sklearn(passes, peer_rate),
            (3, 12, 50),
        ),
    }
    optimum = float(pgem.fit(*data).objective)
    for name, (run, counts) in methods.items():
        timed = [
            (passes, measure.compiled(lambda run=run, passes=passes: run(passes), 2))
            for passes in counts
        ]
        yield (
            name,
            [(passes, seconds, loss(model) - optimum) for passes, (seconds, _, model) in timed],
        )


def main():
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    for ax, signal in zip(figure.subplots(1, 2, sharey=True), (1, 4), strict=True):
        print(f"signal={signal}")
        for name, points in curves(signal):
            print(
                f"  {name}:",
                "; ".join(f"{k} passes {s:.2f} s, excess {e:.1f}" for k, s, e in points),
                flush=True,
            )
            ax.loglog(*np.transpose(points)[1:], "o-", label=name)
            for passes, *place in points:
                ax.annotate(passes, place, xytext=(4, 4), textcoords="offset points", fontsize=8)
        ax.set(title=f"signal = {signal}", xlabel="seconds (numbers are passes)")
        ax.set_xticks([0.3, 1, 3], ["0.3", "1", "3"])
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    figure.axes[0].set_ylabel("negative log-likelihood above the optimum")
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/online.png", dpi=90)
