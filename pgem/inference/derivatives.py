"""Derivatives of a solution, by the implicit function theorem.

At the optimum x the objective's gradient g(x, problem) is zero, so dx = -H⁻¹·∂g. No iteration is
differentiated or stored. Under a sparse penalty the zeros stay zero, and g is that of the rest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import eps, finite_or_zero, inner
from pgem.numerics.conjugate_gradients import conjugate_gradients, step_limit
from pgem.numerics.differentiation import batch_first, constant_unless, sparing_jvp
from pgem.numerics.linalg import InverseRoot, Operator, inverse_root
from pgem.numerics.settings import own_settings
from pgem.objective.preconditioner import preconditioner
from pgem.objective.problem import Problem

Unknowns = tuple[Array, Array | None]  # theta, and log r if it is estimated


class Solution(NamedTuple):
    theta: Array
    dispersion: Array | None
    eta: Array


def differentiable(
    problem: Problem, found: Solution, converged: Array, factor: InverseRoot | None = None
) -> tuple[Problem, Solution]:
    """The problem at its solution, and the solution, as functions of the problem's arrays.

    The `factor` of a recent Hessian spares the derivatives from forming the exact one.
    """
    data = {name: getattr(problem, name) for name in ("likelihood", "penalty", "offset", "weights")}
    problem = problem.replace(**constant_unless(converged, data))
    solution = _solution(problem, *lax.stop_gradient((found, converged, factor)))
    return problem.at(solution.dispersion), solution


@jax.custom_jvp
def _solution(
    problem: Problem, found: Solution, converged: Array, factor: InverseRoot | None
) -> Solution:
    return batch_first(found)


def _finite_predictor(problem: Problem, theta: Array) -> Array:
    return finite_or_zero(problem.predictor(theta))


def _position(problem: Problem, theta: Array) -> tuple[Array, Array]:
    theta = problem.penalty.following_bounds(theta)
    return theta, _finite_predictor(problem, theta)


def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    with own_settings(primals):
        return _with_tangent(primals, tangents)


def _with_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    problem, found, converged, factor = primals
    theta, r, _ = _solution(*primals)  # recursion gives the higher derivatives
    support = problem.support(theta) & converged
    adjustment = problem.adjustment
    r_moves = converged & (r is not None and adjustment.is_finite(r))

    def conditions(problem: Problem, x: Unknowns) -> Unknowns:
        theta, log_r = x
        if log_r is not None:
            problem = problem.at(jnp.exp(jnp.where(r_moves, log_r, lax.stop_gradient(log_r))))
        theta, eta = _position(problem, theta)
        gradient = problem.gradient(theta, eta)
        if problem.penalty.sparse is not None:
            gradient += problem.penalty.sparse.gradient(theta)
        if adjustment.majorises:
            gradient += jax.grad(
                lambda theta: adjustment.value(problem, _finite_predictor(problem, theta))
            )(theta)
        of_r = None
        if log_r is not None:
            of_r = jnp.where(r_moves, jnp.sum(adjustment.scores(problem, eta)), 0)
        return jnp.where(support, gradient, 0), of_r

    def hessian_times(change: Unknowns) -> Unknowns:
        moved = (jnp.where(support, change[0], 0), change[1])
        return jax.jvp(lambda x: conditions(problem, x), (x,), (moved,))[1]

    x = (theta, None if r is None else jnp.log(r))
    _, push = sparing_jvp(lambda problem: conditions(problem, x), (problem,), tangents[:1])
    fixed = lax.stop_gradient((problem.at(r), theta, finite_or_zero(found.eta)))
    solve = _inverse_hessian(*fixed, support, r_moves, factor)

    def corrected(times: Callable[[Unknowns], Unknowns], right: Unknowns) -> Unknowns:
        """A majorised term adds to the Hessian, but the rest preconditions it well."""
        apply, precondition = (lambda v, f=f: f((v, None))[0] for f in (times, solve))
        return _solve_by_cg(apply, jnp.where(support, right[0], 0), precondition), None

    dot = lax.custom_linear_solve(
        hessian_times,
        push,
        corrected if adjustment.majorises else lambda _, right: solve(right),
        symmetric=True,
    )
    (_, eta), dots = sparing_jvp(_position, (problem, theta), (tangents[0], -dot[0]))
    moves = Solution(dots[0], None if r is None else -r * dot[1], dots[1])
    return Solution(theta, r, batch_first(eta)), moves


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _solve_by_cg(apply: Operator, right: Array, precondition: Operator) -> Array:
    tol = eps(right) ** 0.7
    return conjugate_gradients(apply, right, precondition, tol, step_limit(right.size)).solution


def _inverse_hessian(
    problem: Problem,
    theta: Array,
    eta: Array,
    support: Array,
    r_moves: Array,
    factor: InverseRoot | None,
) -> Callable[[Unknowns], Unknowns]:
    curvature = problem.likelihood.curvature(eta)
    hessian = problem.hessian_on_support(curvature, theta).replace(free=support)
    inverse: Operator
    if factor is not None and problem.keeps_factor:
        inverse = factor.solve
    elif factor is not None:
        inverse = functools.partial(_solve_by_cg, hessian, precondition=factor.solve)
    elif not problem.method.has_matrix:
        precondition = preconditioner(hessian.replace(extra=None), problem.method.preconditioner)
        inverse = functools.partial(_solve_by_cg, hessian, precondition=precondition)
    elif problem.penalty.sparse is None:
        inverse = hessian.factor().solve
    else:
        # Columns of a support may repeat each other, and refining would amplify that direction.
        inverse = inverse_root(hessian.matrix(), max(eps(theta), 1e-13)).solve

    def of_theta(right: Array) -> Array:
        return jnp.where(support, inverse(jnp.where(support, right, 0)), 0)

    if not problem.likelihood.estimates_dispersion:
        return lambda right: (of_theta(right[0]), None)
    pull, variance = problem.adjustment.profile(problem, eta, of_theta, r_moves)

    def jointly(right: Unknowns) -> Unknowns:
        assert right[1] is not None
        log_r = variance * (right[1] - inner(pull, right[0]))
        return of_theta(right[0]) - log_r * pull, log_r

    return jointly
