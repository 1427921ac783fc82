"""Firth's penalty, and a majorisation of it that any solver can step on.

The log determinant of the information is convex in the rows' log weights, so it lies above its
tangent, whose slopes are the leverages h. That tangent is the log-likelihood of h/2 more successes
and h/2 more failures in each row. A step on those data therefore lowers Firth's objective.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from pgem.families import Binomial
from pgem.families.binomial import BinomialLikelihood
from pgem.numerics import diagonal_of, matmul
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import require_matrix_fits
from pgem.objective.problem import Adjustment, Problem
from pgem.penalties import Penalty


class Firth(Penalty, Adjustment):
    """-log det(XᵀWX) / 2, Jeffreys's prior: Firth's (1993) bias reduction, for the binomial.

    Its estimates are finite on separated data. Alone among penalties it involves the intercept,
    and does not depend on the units of X.

    >>> fit = pgem.fit([[0], [1]], [0, 2], trials=2, penalty=pgem.Firth())
    >>> round(float(fit.coef[0]), 3)  # half a success and half a failure added: log(25)
    3.219
    """

    majorises: ClassVar[bool] = True

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        require_matrix_fits(coef_shape[0] + 1, "Firth()", "Use Ridge.")

    def check_family(self, family: object) -> None:
        if not isinstance(family, Binomial):
            raise ValueError("Firth() is for the binomial. Use Ridge or Normal for other families.")

    def require_separable(self, method: str) -> None:
        raise ValueError(f"{method} cannot use Firth(), which depends on all rows at once.")

    def value(self, problem: Problem, eta: Array) -> Array:
        """Minus half the log determinant, differentiable to any order."""
        information = problem.hessian(problem.likelihood.curvature(eta))
        root = constant(information).factor()[0].root  # triangular
        # In that basis the matrix is the identity, so its term is 0 but for its derivatives.
        whitened = matmul(root.T, matmul(information.matrix(), root))
        whitened = jnp.eye(len(root), dtype=root.dtype) + (whitened - lax.stop_gradient(whitened))
        logs = jnp.log(diagonal_of(root) / diagonal_of(jnp.linalg.cholesky(whitened)))
        return jnp.sum(logs, where=problem.free)

    def tangent(self, problem: Problem, eta: Array) -> Problem:
        likelihood = problem.likelihood
        assert isinstance(likelihood, BinomialLikelihood)
        information = problem.hessian(likelihood.curvature(eta))
        root = information.factor()[0].root * problem.free[:, None]
        leverages = information.rows.diagonal * problem.design.row_squares(root)
        half = jnp.where(likelihood.mass > 0, leverages / 2, 0)
        likelihood = likelihood.replace(
            successes=likelihood.successes + half,
            failures=likelihood.failures + half,
            trials=likelihood.trials + 2 * half,
        )
        return problem.replace(likelihood=likelihood, adjustment=Adjustment())
