"""Algorithm 1 of Scott & Sun (2013)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families import RowCurvature
from pgem.inputs import require_instance
from pgem.m_steps import Cholesky, MStep, Surrogate
from pgem.problem import Problem
from pgem.results import Params
from pgem.solvers.base import Solver, State, advance, decrement_along
from pgem.solvers.classes import cycle


def expectation(
    problem: Problem, theta: Array, eta: Array, omega: Array | None = None
) -> Surrogate:
    """The complete-data quadratic, at omega's conditional mean unless another `omega` is given."""
    likelihood = problem.likelihood
    rows, mean = likelihood.gradient(eta), likelihood.omega(eta)
    if omega is not None:
        # The gradient is omega·psi - kappa, which at the mean is the objective's.
        rows += (omega - mean) * likelihood.polya_gamma(eta)[1]
    hessian = problem.hessian(RowCurvature(mean if omega is None else omega))
    return Surrogate(theta, problem.gradient_from(theta, rows), hessian)


@jax.jit
def e_step(problem: Problem, params: Params) -> Surrogate:
    """The expected complete-data objective at `params`, a quadratic that touches the objective
    there and lies above it elsewhere. Its `omega` is (n,): weight·trials·tanh(psi/2) / (2·psi).

    >>> problem = pgem.Problem([[0.0], [1.0], [2.0]], [0, 1, 0])
    >>> pgem.e_step(problem, pgem.Params([0.0], 0.0)).omega.tolist()
    [0.25, 0.25, 0.25]
    """
    theta = problem.to_theta(params)
    eta = problem.predictor(theta)
    return expectation(problem.at(problem.best_dispersion(eta)).majorised(eta), theta, eta)


@jax.jit
def m_step(problem: Problem, surrogate: Surrogate, method: MStep = Cholesky()) -> Params:
    """The parameters that solve (XᵀΩX + Σ⁻¹)·beta = Xᵀkappa + Σ⁻¹mu, given `e_step`'s result.

    >>> problem = pgem.Problem([[0.0], [1.0], [2.0]], [0, 1, 0])
    >>> params = pgem.m_step(problem, pgem.e_step(problem, pgem.Params([0.0], 0.0)))
    >>> round(float(params.intercept), 3)
    -0.667
    """
    change = method.minimise(surrogate)
    if change.ndim == 2:
        # Each class's quadratic holds the others fixed; by convexity their average is safe.
        change /= jnp.maximum(jnp.sum(problem.free.any(axis=0), dtype=change.dtype), 1)
    return problem.coordinates.to_params(surrogate.theta + change)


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
        if state.theta.ndim == 2:
            return cycle(self._update, problem, state)
        return self._update(problem, state)

    def _update(self, problem: Problem, state: State) -> State:
        surrogate = self.surrogate(problem, state.theta, state.eta)  # E-step
        change = self.m_step.minimise(surrogate)  # M-step
        eta_change = problem.eta_change(change)
        residual = decrement_along(problem, state, surrogate.gradient, change, eta_change)
        return advance(problem, state, change, eta_change).replace(residual=residual)
