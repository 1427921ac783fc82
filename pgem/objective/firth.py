"""Firth's (1993) penalty, and a majorisation of it that any solver can step on.

The log determinant of the information is convex in the rows' log weights, so it lies above its
tangent, whose slopes are the leverages h. That tangent is the log-likelihood of h/2 more successes
and h/2 more failures in each row. A step on those data therefore lowers Firth's objective.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.families import Binomial
from pgem.families.binomial import BinomialLikelihood
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import as_root_of, require_matrix_fits
from pgem.objective.hessian import Hessian
from pgem.objective.problem import Adjustment, Problem
from pgem.penalties import Penalty


def _information(problem: Problem, eta: Array) -> Hessian:
    hessian = problem.hessian(problem.likelihood.curvature(eta))
    return hessian if problem.held is None else hessian.replace(free=problem.free | problem.held)


class _Tangent(Adjustment):
    """Marks a problem whose rows already hold the tangent."""

    majorises: ClassVar[bool] = True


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
        if family.link != "logit":
            raise ValueError(
                f"Firth() is for the logit link, not {family.link}. Use Ridge or Normal."
            )

    def check_bounds(self) -> None:
        raise ValueError("Firth() cannot take lower= or upper=. Use Ridge or Normal with bounds.")

    def require_separable(self, method: str) -> None:
        raise ValueError(f"{method} cannot use Firth(), which depends on all rows at once.")

    def value(self, problem: Problem, eta: Array) -> Array:
        return -_information(problem, eta).log_determinant() / 2

    def tangent(self, problem: Problem, eta: Array) -> Problem:
        likelihood = problem.likelihood
        assert isinstance(likelihood, BinomialLikelihood)
        information = _information(problem, eta)
        root = as_root_of(constant(information).factor().root, information.matrix())
        root *= information.free[:, None]
        leverages = information.rows.diagonal * problem.design.row_squares(root)
        half = jnp.where(likelihood.mass > 0, leverages / 2, 0)
        likelihood = likelihood.replace(
            successes=likelihood.successes + half,
            failures=likelihood.failures + half,
            trials=likelihood.trials + 2 * half,
        )
        return problem.replace(likelihood=likelihood, adjustment=_Tangent())
