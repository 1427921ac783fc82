"""Saving objects by pickle, and opening those of every release, wherever their code has moved.

Release 0.1 pickled each class by its module, so those modules live on here as aliases. Pickles now
name only `pgem._restore` and a key of `_SAVED`, which must therefore never change.
"""

import copyreg
import importlib
import math
import sys
from types import ModuleType
from typing import Any

import numpy as np
from jax import Array

from pgem import families, m_steps, mixed, objective, penalties, reports, results, solvers, stepwise
from pgem.families.sites import Sites
from pgem.inputs.formulas import syntax
from pgem.inputs.formulas.encoder import Encoder
from pgem.inputs.formulas.evaluation import Module, levels_in, needed
from pgem.mixed.formulas import Part, RandomTerm
from pgem.mixed.pattern import Cells, FewCells, Link, Pattern
from pgem.mixed.precision import BlockFactor, Pivot
from pgem.numerics.blocks import BlockCovariance, BlockRoot
from pgem.numerics.precision import as_numpy
from pgem.online import state
from pgem.posterior import Predictive
from pgem.reports import Summary
from pgem.results import remarks
from pgem.results.auxiliary import Auxiliary, ZeroPart

_SAVED: dict[str, type] = {}  # by the name in pickles; `_save_as` fills it


def _restore(name: str, *arguments: object) -> object:
    """The object that a pickle calls `name`, before its attributes are set."""
    extra, _, _ = name.rpartition(".")
    if extra:
        importlib.import_module(f"pgem.{extra}")
    kind: Any = _SAVED[name]
    return kind(*arguments) if arguments else object.__new__(kind)


_restore.__module__ = "pgem"


def _keeping_float64(attributes: Any) -> Any:
    """A float64 `jax.Array` would be unpickled as float32 wherever `jax_enable_x64` is off."""

    def kept(value: object) -> object:
        return as_numpy(value) if isinstance(value, Array) and value.dtype == np.float64 else value

    return attributes and {name: kept(value) for name, value in attributes.items()}


def _save_as(name: str, kind: type) -> None:
    """Pickle instances of exactly this class under a name that no move can change."""

    def reduce(value: Any) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return _restore, (name, *value)
        if isinstance(value, int):
            return _restore, (name, int(value))
        arguments = (name, str(value)) if isinstance(value, str) else (name,)
        return _restore, arguments, _keeping_float64(value.__getstate__())

    _SAVED[name] = kind
    copyreg.pickle(kind, reduce)


_kind: type
for _kind in (
    *(families.Binomial, families.Multinomial, families.NegativeBinomial, families.Poisson),
    *(families.Ordinal, families.ZeroInflated, families.Hurdle, Auxiliary, ZeroPart),
    results.Schema,
    *(penalties.Ridge, penalties.Normal, objective.Firth),
    *(penalties.Lasso, penalties.ElasticNet, penalties.Bridge),
    *(penalties.GroupLasso, penalties.MCP, penalties.SCAD),
    *(solvers.AcceleratedEM, solvers.EM, solvers.IRLS, solvers.QNEM),
    *(m_steps.CG, m_steps.Cholesky, m_steps.CoordinateDescent),
    *(results.Fit, results.Params, results.CrossValidation, results.Posterior, results.Status),
    *(state.OnlineState, state.PassState, state.Average, state.Total, state.PowerSchedule),
    *(Encoder, Module, syntax.Factor),
    *(remarks.Remarks, remarks.Dependencies),
    *(stepwise.Trace, Sites, Predictive, Summary),
    *(reports.Contrast, reports.Diagnostics, reports.Estimates, reports.Intervals),
    *(reports.Tests, reports.WaldTests),
    *(BlockRoot, BlockCovariance),
):
    _save_as(_kind.__name__, _kind)
for _kind in (
    *(mixed.MixedFit, mixed.RandomEffects, mixed.Grouping, RandomTerm, Part),
    *(Pivot, Pattern, Link, Cells, FewCells),
):
    _save_as(f"mixed.{_kind.__name__}", _kind)
_save_as("mixed.Factor", BlockFactor)


def keep_estimators(*kinds: type) -> None:
    """For `pgem.sklearn`, which is imported only on demand."""
    for kind in kinds:
        _save_as(f"sklearn.{kind.__name__}", kind)
        if kind.__name__.startswith("Logistic"):
            setattr(sys.modules["pgem.sklearn.logistic"], kind.__name__, kind)


class _FirstEncoder(Encoder):
    """Release 0.1 kept formulaic's own record of a formula, and the name of the offset's column."""

    def __setstate__(self, saved: dict[str, Any]) -> None:
        spec = saved["spec"]
        terms = tuple(
            tuple(syntax.Factor(f.expr, f.eval_method.value, f.expr) for f in term.factors)
            for term in spec.formula
        )
        factors = [factor for term in terms for factor in term]
        columns = spec.variables_by_source.get("data", ())
        roots = {str(name) for name in columns} | {name.partition(".")[0] for name in columns}
        encoder = Encoder(
            formula=f"~ {spec.formula}",
            response=(),
            terms=terms,
            offsets=(),
            columns=tuple(name for name in syntax.variables_of(factors) if name in roots),
            context=needed(saved["context"], factors),
            levels=levels_in(spec),
            transforms=spec.transform_state,
        )
        vars(self).update(vars(encoder), offset=saved["offset"])
        object.__setattr__(self, "__class__", Encoder)


def _upgrade_fit(fit: results.Fit, saved: dict[str, Any]) -> None:
    if "classes" not in saved:  # release 0.1
        family = saved["family"]
        encoder = saved["encoder"]
        saved["classes"] = tuple(range(family.n_outcomes)) if family.has_labels else None
        saved["offset_source"] = getattr(encoder, "offset", None) or False
        # What it did not record is NaN or 0, so that its fits have the structure of today's.
        unknown = saved["deviance"] = saved["log_likelihood"] * np.nan
        saved["null_deviance"] = saved["covariance"] and unknown
        saved["digest"] = np.zeros(np.shape(unknown), np.uint32)
    if "cov_root" not in saved and saved.get("cov") is not None:  # releases 0.1 and 0.2
        saved["cov_root"] = _root_of_saved(saved)
        saved["cov_origin"] = np.zeros(np.shape(saved["aliased"]), saved["cov"].dtype)
    if isinstance(saved["penalised"], bool):  # it was part of the tree's structure
        saved["penalised"] = np.full(np.shape(saved["status"]), saved["penalised"])
    vars(fit).update(saved)


def _root_of_saved(saved: dict[str, Any]) -> np.ndarray:
    """It is only as accurate as the covariance was."""
    cov = np.asarray(saved["cov"], float)
    batch = [(0, 0)] * (cov.ndim - 2)
    classes = math.prod(saved["family"].class_shape)
    cov = np.pad(cov, batch + [(classes * (not saved["has_intercept"]), 0)] * 2)
    aliased = np.pad(saved["aliased"], [*batch, (1, 0)]).repeat(classes, axis=-1)
    lost = np.isnan(cov.diagonal(axis1=-2, axis2=-1)) & ~aliased
    cov = np.nan_to_num(cov)
    scale = np.sqrt(np.abs(cov.diagonal(axis1=-2, axis2=-1)))[..., None]
    unit = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(cov / unit / unit.mT)
    root = scale * vectors * np.sqrt(values.clip(0))[..., None, :]
    return np.where(lost[..., None], np.nan, root).astype(saved["cov"].dtype)


def _upgrade_state(online: state.OnlineState, saved: dict[str, Any]) -> None:
    vars(online).update(
        saved if "squared_shares" in saved else saved | state.fields_since_0_2(saved)
    )


state.OnlineState.__setstate__ = _upgrade_state  # type: ignore[attr-defined]
results.Fit.__setstate__ = _upgrade_fit  # type: ignore[attr-defined]

# Where the pickles of release 0.1 look for these classes.
_MOVED: dict[str, dict[str, type]] = {
    "draws": {"Posterior": results.Posterior},
    "formulas": {"Encoder": _FirstEncoder},
    "penalties.smooth": {"Firth": objective.Firth},
    "solvers.accelerated": {"AcceleratedEM": solvers.AcceleratedEM},
    "solvers.driver": {"Trace": stepwise.Trace},
    "summaries": {"Summary": Summary},
    "validation": {"CrossValidation": results.CrossValidation},
}

for _name, _members in _MOVED.items():
    _module = sys.modules.setdefault(f"pgem.{_name}", ModuleType(f"pgem.{_name}"))
    vars(_module).update(_members)
