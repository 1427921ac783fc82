"""The tuning constants of factors, preconditioners and the search for r, each with its reason."""

# --- Factors and the rank check

# Each refinement of a factor recovers about half the digits, so few are ever needed.
FACTOR_ATTEMPTS = 5
# Likewise, and the first may be on a subsample.
RANK_PASSES = 5
# Up to this many parameters, a covariance beside a factor's levels costs little to form whole.
LARGEST_WHOLE_ROOT = 1024

# --- Preconditioners

# A product with this many vectors takes little longer than one with a single vector.
SPIKES = 8
# ADMM holds a coefficient that no member uses this many times as firmly as one that all do.
UNUSED_FIRMNESS = 30
# And one that has no kink this many times as loosely.
SMOOTH_LOOSENESS = 100
# Woodbury's identity cancels, so a strength is at least this many roundings of the largest value.
RESOLVED_ROUNDINGS = 64

# --- The search for r

# All-zero counts would drive r to 0.
SMALLEST_R = 1e-12
# Enough to cross the whole range by the longest steps, and then bisect one to rounding.
R_TRIALS = 60
# The longest step in log r.
LONGEST_LOG_R_STEP = 3.0
