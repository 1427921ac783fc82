"""Relaxed paths (Meinshausen 2007): each fit blended with an unpenalised refit of its columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.design import Dense
from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs, Model
from pgem.numerics import is_traced, top_rows
from pgem.numerics.arrays import on_host, rounded_up
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import sweep
from pgem.objective import Problem, bind
from pgem.paths.following import map_strengths
from pgem.results import Fit, Params, has_converged
from pgem.solvers import Outcome, Search, solve

# The shares of the refit among which cross-validation chooses, as in glmnet.
SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


def check_request(relax: object, model: Model) -> None:
    if not (isinstance(relax, bool | np.bool_ | int | float) and 0 <= relax <= 1):
        raise ValueError(f"relax must be True, False or a share in [0, 1], not {relax!r}.")
    if relax and not (model.penalty and model.penalty.is_sparse):
        raise ValueError("relax= refits the columns that a penalty chose: use a sparse penalty.")
    if relax and model.bounds is not None:
        raise ValueError("relax= cannot keep lower= or upper=. Leave one of them out.")


def refits(inputs: Inputs, path: Fit) -> tuple[Params, Array]:
    """The parameters and status of each strength's refit."""
    columns = inputs.width
    if isinstance(inputs.design, Dense) and not (is_traced(path) or inputs.family.is_joint):
        used = on_host(path.coef).reshape(len(path.status), columns - 1, -1).any(axis=2)
        columns = min(rounded_up(int(used.sum(axis=1).max()) + 1, 16, 2), columns)
    return sweep(len(path.status), lambda i, _: (None, _refit(inputs, path, i, columns=columns)))[1]


@executable(rounds=1000)
def _refit(inputs: Inputs, path: Fit, index: Array, *, columns: int) -> tuple[Params, Array]:
    stacked = constant(Params(path.coef[index], path.intercept[index])).stacked
    used = (stacked != 0).reshape(len(stacked), -1).any(axis=1).at[0].set(True)
    used |= jnp.arange(len(used)) >= inputs.design.shape[1]  # the auxiliary parameters
    rows = jnp.arange(columns)
    if columns < len(stacked):
        assert isinstance(inputs.design, Dense)
        rows = top_rows(used, columns)
        inputs = inputs.replace(design=Dense.of(inputs.design.X[:, rows[1:] - 1]))
    part = bind(inputs := inputs.replace(penalty=None, tol=None, dropped=~used[rows]))
    start = jnp.nan_to_num(stacked[rows])
    state = solve(constant(part), Search.of(), Params(start[1:], start[0]))
    refit = conclude(inputs, part, Outcome.of(state), state.eta)
    stacked = jnp.zeros_like(stacked).at[rows].set(refit.params.stacked)
    return Params(stacked[1:], stacked[0]), refit.status


@executable(rounds=100)
def blended(
    inputs: Inputs, problem: Problem, path: Fit, refit: tuple[Params, Array], share: Array
) -> Fit:
    """`path`, moved by that `share` of the way to its refits. It fails wherever they did."""

    def blend(pair: tuple[Fit, tuple[Params, Array]]) -> Fit:
        fit, (params, status) = pair
        assert fit.lams is not None
        own = problem.scaled(fit.lams).without(jnp.pad(fit.aliased, (1, 0)))
        theta = own.to_theta(jax.tree.map(lambda a, b: a + share * (b - a), fit.params, params))
        theta = jnp.where(share > 0, theta, own.to_theta(fit))
        eta = own.predictor(theta)
        r = own.adjustment.estimate(own, eta)
        status = jnp.where((share > 0) & has_converged(fit.status), status, fit.status)
        outcome = Outcome(theta, r, status, fit.n_iter, fit.residual)
        return conclude(inputs, own.at(r), outcome, eta, with_derivatives=False)

    return map_strengths(blend, (path, refit), inputs).replace(lams=path.lams)
