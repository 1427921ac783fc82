"""The derivatives of an M-step, from its optimality conditions and not from its iterations."""

import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps
from pgem.numerics.conjugate_gradients import conjugate_gradients, step_limit
from pgem.numerics.differentiation import as_result_of, constant, implicit
from pgem.numerics.linalg import InverseRoot, Operator
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import preconditioner


def as_solution(
    found: Array, hessian: Hessian, right: Array, factor: InverseRoot | None = None
) -> Array:
    """`found`, as the solution of hessian·x = right. A `factor` spares conjugate gradients."""
    return as_result_of(_solution, (hessian, right, factor), found)


def as_minimum(change: Array, theta: Array, gradient: Array, hessian: Hessian) -> Array:
    """`change`, as the step that minimises a quadratic plus a sparse penalty or its tangent."""
    return as_result_of(_minimum, (theta, gradient, hessian), change)


def on_support(found: Array, support: Array, gradient: Operator, solve: Operator) -> Array:
    """`found`, as the point where `gradient` vanishes on the `support`, with the rest held."""
    return implicit(
        lambda x: jnp.where(support, gradient(jnp.where(support, x, found)), x - found),
        found,
        lambda right: jnp.where(support, solve(right), right),
    )


def _closely(hessian: Hessian, right: Array) -> Array:
    inverse = preconditioner(hessian.replace(extra=None))
    tol, most = eps(right) ** 0.7, step_limit(right.size)
    solved = conjugate_gradients(hessian, jnp.where(hessian.free, right, 0), inverse, tol, most)
    return jnp.where(hessian.free, solved.solution, right)


def _solution(given: tuple[Hessian, Array, InverseRoot | None], found: Array) -> Array:
    hessian, right, _ = given
    fixed, _, factor = constant(given)

    def solve(right: Array) -> Array:
        return _closely(fixed, right) if factor is None else factor.solve(right)

    return implicit(lambda x: hessian(x) - right, found, solve)


def _minimum(given: tuple[Array, Array, Hessian], change: Array) -> Array:
    theta, gradient, hessian = given
    sparse = hessian.penalty.sparse
    if sparse is None:
        return _solution((hessian, -gradient, None), change)
    end = constant(theta) + change
    support = hessian.free & constant(hessian.penalty).leaves_free(end)

    def pull(at: Array) -> Array:
        own = sparse.slopes(theta) * jnp.sign(end) if sparse.by_coordinate else sparse.gradient(at)
        return gradient + hessian(at - theta) + own

    curvature = None if sparse.by_coordinate else sparse.curvature(end)
    fixed = constant(hessian.replace(free=support, extra=curvature))
    return on_support(end, support, pull, lambda right: _closely(fixed, right)) - theta
