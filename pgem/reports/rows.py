"""The rows on which a report is made, which must be the fit's own."""

from collections.abc import Collection
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Binomial
from pgem.inference.restoring import restore
from pgem.inputs import Data, Inputs, RowOptions, read_rows_of
from pgem.inputs.arguments import Features
from pgem.mixed import MixedFit
from pgem.mixed.refitting import OwnModel
from pgem.mixed.rows import Random
from pgem.numerics import eps, is_traced
from pgem.numerics.compilation import executable
from pgem.objective import Firth
from pgem.penalties import Penalty
from pgem.results import Fit, Status
from pgem.results.status import CONVERGED, explained

T = TypeVar("T")


class OwnRows(NamedTuple):
    data: Data
    inputs: Inputs
    fit: Fit  # without its names, on which no program depends
    usable: Array

    def or_nan(self, tree: T) -> T:
        """Under a transformation, NaN is the only report of a refusal."""
        if not is_traced(self.usable):
            return tree
        return jax.tree.map(lambda leaf: jnp.where(self.usable, leaf, jnp.nan), tree)


def require_status(method: str, fit: Fit, allowed: Collection[Status]) -> Array:
    if is_traced(fit.status):
        return jnp.isin(fit.status, np.array(list(allowed), np.int32))
    if (status := Status(int(fit.status))) not in allowed:
        reason = explained(status, fit.remarks.separating, fit)
        raise ValueError(f"{method} needs a fit that converged, not {status.name}. {reason}")
    return jax.device_put(True)


def refuse_survey(method: str, fit: Fit) -> None:
    if fit.covariance == "survey" and fit.remarks.weighted:
        raise ValueError(
            f"{method} needs a likelihood, which survey weights do not give. Use wald_tests or "
            "contrast. For proportions weighted by their trials, fit with another covariance."
        )


def own_rows(
    method: str,
    fit: Fit,
    rows: tuple[Features, ...],
    options: RowOptions,
    random: Random,
    remedy: str = "",
    penalty: Penalty | None = None,
    standardize: bool = False,
    statuses: Collection[Status] = CONVERGED,
    absorbs: bool = True,
) -> OwnRows | OwnModel:
    """Read the rows for `method`, and raise unless they reproduce a fit of one of the `statuses`.

    A penalised fit is taken for Firth's unless its `penalty` is given, or else gets `remedy`.
    """
    ended_well = require_status(method, fit, statuses)
    if isinstance(fit, MixedFit):
        model = OwnModel.of(method, fit, rows, options, random)
        _require_same_rows(method, model.reproduces_fit)
        return model
    if fit.is_penalised() and penalty is None:
        if not (isinstance(fit.family, Binomial) and fit.family.link == "logit"):
            raise ValueError(remedy)
        penalty = Firth()
    data = read_rows_of(fit, rows, options, penalty, standardize, absorbs=absorbs)
    inputs = data.padded_in_rows()
    bare = fit.unnamed()
    valid, same_rows, same_penalty = _agreement(bare, inputs)
    if is_traced(same_rows):
        return OwnRows(data, inputs, bare, ended_well & valid & same_rows & same_penalty)
    if not valid:
        data.explain()
    _require_same_rows(method, bool(same_rows))
    if not same_penalty:
        raise ValueError(remedy)
    return OwnRows(data, inputs, bare, ended_well)


def _require_same_rows(method: str, same_rows: bool) -> None:
    if not same_rows:
        raise ValueError(
            f"{method} needs the rows that were fitted, but these do not reproduce the fit's "
            "log-likelihood. Pass the same data, with the same trials=, weights= and offset=."
        )


@executable()
def _agreement(fit: Fit, inputs: Inputs) -> tuple[Array, Array, Array]:
    """Whether the rows are valid, give the fit's log-likelihood, and give its objective."""
    problem, theta, eta = restore(fit, inputs)
    rounding = max(eps(eta) ** 0.6, eps(fit.coef) ** 0.6, 1e-8)

    def agree(found: Array, recorded: Array) -> Array:
        return jnp.abs(found - recorded) < rounding * (1 + jnp.abs(recorded))  # never, if infinite

    count = jnp.sum(problem.observations)
    unit = fit.n_obs / count if fit.covariance == "survey" else 1
    same_rows = agree(unit * problem.likelihood.log_likelihood(eta), fit.log_likelihood)
    same_rows &= agree(unit * count, fit.n_obs)
    same_penalty = agree(problem.value(theta, eta), fit.objective)
    return problem.valid & jnp.isfinite(eta).all(), same_rows, same_penalty
