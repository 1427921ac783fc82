"""The tuning constants of the likelihoods, each with its reason."""

# --- Speed

# Up to this many classes, one product of O(K²) beats several sums of O(K).
FEW_CLASSES = 64
# XLA reduces slowly along a short last axis, so up to this many classes are taken one by one.
UNROLLED_CLASSES = 16
# From here on it pays to look whether all rows are labels, whose best loss needs no logarithm.
MANY_ROWS = 2**15

# --- Margins

# A count of successes is whole to within this, which allows for proportions that were rounded.
NEARLY_WHOLE = 0.02
# Beyond this mean JAX's sampler, which works in float32, is further from Poisson than a normal is.
NEARLY_NORMAL = 1e4
# A zero where the mean count is larger than this is an excess one for certain.
SURELY_EXCESS = 10.0
