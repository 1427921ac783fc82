"""The tuning constants of the M-steps, each with its reason."""

# --- The active-set method

# If more zeros than this break the KKT conditions, only the worse half of the range is let in:
# the rest are often standing in for those.
CROWD = 8
# A cap on a method that is finite but for rounding.
MAX_ROUNDS = 100
# From this size on LAPACK leaves threads spinning, which halves the speed of all that follows, so
# on a CPU it is kept for matrices on which conjugate gradients fail. That pays on a lasso path of
# `workloads.path(10_000, 200)`: see `benchmarks/routes.py`.
THREADED_SIZE = 128

# --- Groups

# Each round tries these shares of its longest step. If none falls, the next tries shorter ones.
GROUP_LENGTHS = (1.0, 0.4, 0.1)
SHORTEST_LENGTH = 1e-7

# --- Projected conjugate gradients

# A cap: the outer loop goes on from wherever this ends.
MAX_CG_STEPS = 1000
# Of the allowance. The rest is for the error of the quadratic.
NEAR_ENOUGH = 0.7
# If the minimum lies beyond this share of the way, going all of it is downhill, and lands on kinks.
MOST_OF_THE_WAY = 0.6

# --- Coordinate descent

# With more columns than this, a step moves only those that are furthest from their optimum.
MAX_COLUMNS = 256

# --- ADMM

# A fixed number, so that an accelerator waits for no test.
ADMM_STEPS = 20
# Boyd et al. (2011, section 3.4.3) find over-relaxation by 1.5 to 1.8 the quickest.
RELAXATION = 1.6
# The weight of the constraint, relative to a curvature of 1.
FIRST_RHO = 0.5
LARGEST_RHO = 10.0
# From one call to the next.
MOST_RHO_CHANGE = 3.0
