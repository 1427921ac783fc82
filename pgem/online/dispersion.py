"""An unknown size r in an exact stream: one Newton step to a pass, taken along with theta's.

`objective/dispersion.py` finds the best r after each step in theta, but here each of its trials
would cost a pass.
"""

import math

import jax
import numpy as np

from pgem.numerics.compilation import executable
from pgem.objective.dispersion import POISSON, step_in_log_r
from pgem.objective.tuning import LONGEST_LOG_R_STEP
from pgem.online.sample import Sample
from pgem.online.sums import Sums

_step_in_log_r = executable()(step_in_log_r)


def probed_r(r: float, sample: Sample, dtype: np.dtype) -> float:
    """Where r's derivatives are taken. Further out the loss is quadratic in 1/r, and they round."""
    return min(r, max(sample.largest_y, 1) * float(np.finfo(dtype).eps) ** -0.25)


def next_r(r: float, sums: Sums, sample: Sample, dtype: np.dtype) -> tuple[float, float]:
    """The r after a step, and the length of that step in standard errors."""
    assert sums.of_r is not None
    probed = probed_r(r, sample, dtype)
    below_means = np.bool_(probed * sample.weight < np.sum(sums.totals))
    slope, curvature, _ = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), sums.of_r)
    step, convex = jax.device_get(_step_in_log_r(slope, curvature, below_means))
    above_counts = math.log(probed / max(sample.largest_y, 1))
    if above_counts > 0 and step >= LONGEST_LOG_R_STEP:
        is_finite = convex and step < -math.log(np.finfo(dtype).eps) / 2
        following = probed * math.exp(step) if is_finite else POISSON
    else:
        step = np.clip(step, -max(LONGEST_LOG_R_STEP, above_counts), LONGEST_LOG_R_STEP)
        following = probed * math.exp(step)
    move = abs(probed / following - probed / r)
    return following, move * math.sqrt(abs(curvature)) if convex else move and math.inf
