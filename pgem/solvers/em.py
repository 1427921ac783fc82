"""Algorithm 1 of Scott & Sun (2013), for a likelihood that is a product of e^(a·psi)/(1 + e^psi)^b.

E-step:  omega = b·tanh(psi/2) / (2·psi)
M-step:  theta -= (ZᵀΩZ + precision)⁻¹·gradient
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.families import RowCurvature
from pgem.m_steps import Cholesky, MStep, Surrogate
from pgem.numerics.arrays import require_instance
from pgem.objective.classes import Position, by_class, recentred
from pgem.objective.problem import Problem
from pgem.solvers.base import Solver, State, advance, decrement_along


def expectation(
    problem: Problem, theta: Array, eta: Array, omega: Array | None = None
) -> Surrogate:
    """The complete-data quadratic, at omega's conditional mean unless another `omega` is given."""
    likelihood = problem.likelihood
    slopes = likelihood.gradient(eta) if omega is None else likelihood.slopes(eta, omega)
    hessian = problem.hessian(RowCurvature(likelihood.omega(eta) if omega is None else omega))
    return Surrogate(theta, problem.gradient_from(theta, slopes), hessian)


class EM(Solver):
    """The paper's algorithm: impute omega, then solve weighted least squares.

    It never raises the objective, and converges linearly: slowly where |psi| is large. For a
    multinomial it is the paper's ECM, which cycles over the classes.

    >>> problem, solver = pgem.Problem([[0.0], [1.0], [3.0]], [0, 1, 0]), pgem.EM()
    >>> state = solver.init(problem)
    >>> bool(solver.step(problem, state).objective < state.objective)
    True
    """

    m_step: MStep = Cholesky()
    default_max_iter: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_instance("m_step", self.m_step, MStep, "Cholesky()")

    @property
    def matrix_free(self) -> bool:
        return self.m_step.matrix_free

    def surrogate(self, problem: Problem, theta: Array, eta: Array) -> Surrogate:
        return expectation(problem, theta, eta)

    def update(self, problem: Problem, state: State) -> State:
        def of_class(binomial: Problem, at: Position[State]) -> Position[State]:
            own = self._update(binomial, at[2].replace(theta=at[0], eta=at[1]))
            residual = jnp.maximum(at[2].residual, own.residual)
            return own.theta, own.eta, at[2].replace(status=own.status, residual=residual)

        start = state.theta, state.eta, state.replace(residual=jnp.zeros_like(state.residual))
        theta, eta, state = by_class(of_class, problem, start)
        if problem.coordinates.symmetric:
            theta = recentred(problem.penalty, problem.free, theta)
            eta = problem.predictor(theta)
        return state.replace(theta=theta, eta=eta)

    def _update(self, problem: Problem, state: State) -> State:
        surrogate = self.surrogate(problem, state.theta, state.eta)  # E-step
        change = self.m_step.minimise(surrogate)  # M-step
        eta_change = problem.eta_change(change)
        residual = decrement_along(problem, state, surrogate.gradient, change, eta_change)
        return advance(problem, state, change, eta_change).replace(residual=residual)
