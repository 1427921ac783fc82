"""The tuning constants of mixed fits, each with its reason."""

# --- The start

# A whitened value that a row of weight 0 may keep, for the derivative in that weight.
MODERATE_VALUE = 100.0
# A standard deviation of eta. Moments overstate it where groups are small.
LARGEST_START = 2.0

# --- The modes of the random effects

# A cap on Newton's steps, which usually number a few.
MODE_STEPS = 100
# The crossed effects' factor is kept until some row has moved this far.
LARGEST_DRIFT = 0.3
# Further off than this, a loss that is not convex takes its safe curvature.
NEAR_MODE = 0.1
# Derivatives in several directions are taken together, up to so many numbers in all.
DERIVATIVES_AT_ONCE = 2**18

# --- Crossed effects

# Cells in a tile. Longer tiles gather less often, but hold more padding.
TILE = 4
# A pair of cells takes as long as this many entries of a dense product.
PAIR_COST = 150
# The numbers that are held while rows' variances are computed.
VARIANCES_AT_ONCE = 2**20

# --- The trust region

# The most steps on one exact Hessian.
STEPS_ON_A_HESSIAN = 8
# In units of eta.
FIRST_RADIUS = 1.0
LARGEST_RADIUS = 16.0
# Far from the optimum, the modes need be found only so closely.
ROUGHEST_MODE = 0.03
# The shares of the expected gain under which the radius shrinks, and over which it grows.
POOR_GAIN, GOOD_GAIN = 0.25, 0.7
# A decrement that keeps this share of itself has stalled.
STALLED_SHARE = 0.7
# The last step is at most this many times `tol`, so that its Hessian can give the covariance.
LAST_STEP = 10
# In standard errors: the most that rounding excuses, which leaves 0.005 of the log-likelihood.
NEAREST_MISS = 0.1
# A curvature in theta under this, for rows of unit weight, is as good as none.
SLIGHT_CURVATURE = 1e-3
# A secant update is skipped if the cosine on which it divides is under this.
LEAST_COSINE = 0.01

# --- Restarts

# These are standard deviations of eta.
VAST_DEVIATION = 10.0
RESTART_DEVIATIONS = 2.5, 1.0, 0.25
ALREADY_ZERO = 1e-3
LOOSE_DEVIATION = 0.25  # the standard error of one, beyond which it is poorly decided
# With more rows or crossed effects than these, there is only one descent.
MOST_RESTARTED_ROWS = 16_384
MOST_RESTARTED_EFFECTS = 256
# In the log-likelihood: what another optimum must gain to be told from the same one.
LEAST_GAIN = 1e-3

# --- The result

# A standard deviation of eta under this is 0, as in lme4's isSingular.
VANISHED_DEVIATION = 1e-4
# So is a variance of the counts beyond Poisson's, if it is also under this share of theirs.
NEGLIGIBLE_DISPERSION = 1e-6
# A standard error of eta beyond this is that of an estimate on its way to infinity.
UNDECIDED_ERROR = 20.0

# --- Quadrature

# A node this far above both 0 and the mode adds nothing that a further one would not.
FARTHEST_NODE = 30.0
# One row's integral takes so many nodes, about a mode that so many steps find.
ROW_POINTS = 61
ROW_STEPS = 60

# --- Profiles

# A cap on the refits for one bound.
PROFILE_TRIALS = 40
# Over the parameter's own curvature. A stiffer tether makes a valley that the search is slow in.
TETHER_STIFFNESS = 100.0
# In standard errors: a profile that has not risen this far out never will.
ENDLESS_PROFILE = 100.0
# A correlation's target goes this far beyond ±1, so that it pulls the fit right to the edge.
OVERSHOOT = 0.1
# Λ gets this much more on its diagonal at the start, since nothing moves it away from 0.
NUDGE = 0.02
