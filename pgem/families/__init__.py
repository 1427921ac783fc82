"""Likelihoods, as functions of the linear predictor."""

from pgem.families.base import Family, Likelihood, RowCurvature
from pgem.families.binomial import Binomial
from pgem.families.excess_zeros import Hurdle, ZeroInflated
from pgem.families.joint import JointFamily, JointLikelihood
from pgem.families.multinomial import Multinomial
from pgem.families.negative_binomial import NegativeBinomial
from pgem.families.ordinal import Ordinal
from pgem.families.poisson import Poisson
from pgem.numerics.arrays import require_instance

_BY_NAME = {
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "multinomial": Multinomial,
    "ordinal": Ordinal,
}


def as_family(family: Family | str) -> Family:
    if not isinstance(family, str):
        require_instance("family", family, Family, "Binomial()")
        return family
    if family not in _BY_NAME:
        raise ValueError(f"family must be one of {list(_BY_NAME)} or an instance, not {family!r}.")
    return _BY_NAME[family]()


__all__ = [
    "Binomial",
    "Family",
    "Hurdle",
    "JointFamily",
    "JointLikelihood",
    "Likelihood",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "RowCurvature",
    "ZeroInflated",
    "as_family",
]
