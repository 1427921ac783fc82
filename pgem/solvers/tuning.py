"""The tuning constants of the solvers, each with its reason."""

# --- Predictors

# In float32, a long fit computes eta afresh every few steps. Each step rounds theta, which the sum
# of the changes to eta does not show.
FIRST_RESYNC = 15
RESYNC_INTERVAL = 4

# --- Newton's step

# The line search may stretch a Newton step this much.
LONGEST_STEP = 8.0
# H counts as accurate while its weights are within exp(±0.25) of the true ones.
ACCURATE_DRIFT = 0.25
# The optimum is far while steps move the typical row's log odds by more than this.
FAR_MOVE = 0.2
# An approximation that has not arrived in this many steps is failing, as on separated data.
MAX_APPROXIMATE_STEPS = 8
# Iterations of L-BFGS in the first step. They double, up to the most, as the weights settle.
FIRST_LBFGS = 3
MOST_LBFGS = 24
# L-BFGS hands over this many tolerances from the optimum: one solve then arrives and proves it.
HANDOVER = 8
# A solve shrinks its residual by this factor.
SOLVE_TOLERANCE = 1e-3
# With a shared matrix, a solve's estimated error may be this many times below the proved bound.
MOST_BELOW_BOUND = 8

# --- The line search

# A row's curvature changes by at most exp(its move). Integrating that twice shows that a Newton
# step which moves no row further than this goes downhill, even on curvature that is 30% too low.
SURELY_DOWNHILL = 0.7
# Each trial shrinks the bracket by an eighth or more, and most by far more.
LINE_TRIALS = 32
# Stop when the slope has shrunk by this factor: within 1% of the line's best, were it quadratic.
LINE_FLATNESS = 0.1
# It stands for an infinite length, and is finite in float32.
VAST_LENGTH = 1e20

# --- L-BFGS

# The steps that are remembered. Each costs two products with a vector of theta's size.
LBFGS_PAIRS = 8
# A length will do once the slope has shrunk by this factor, which the first usually has.
LBFGS_FLATNESS = 0.5
# A cap on a search that usually takes one trial.
LBFGS_TRIALS = 8

# --- Convergence and separation

# The proof needs moves under 1; the rest is a margin for inexact curvature.
SMALL_MOVE = 0.4
# A gradient within this many rounding errors of 0 cannot be told from it.
NOISE_MARGIN = 8.0
# A squared decrement below this, for rows of unit weight, is nothing to gain in any dtype.
NO_GAIN = 1e-18
# Sums are taken in blocks, so no more rounding errors than about this many add up alike.
MOST_ALIKE = 1000
# Steps may be long for this many iterations before each is examined for separating the data.
UNEXAMINED_STEPS = 6
# A fit that is still suspected of separation after this many, without proof, is given up.
LONGEST_DOUBT = 100
# A majorisation is stiffer than the objective, so its decrement understates the distance.
MAJORISATION_MARGIN = 100
# When rounding is judged, eta is divided by the first, and in float64 clipped to ± the second.
ETA_DIVISOR = 32.0
DEEPEST_ETA = 200.0
# A row whose log odds are beyond this may be on its way to infinity.
SATURATED_ETA = 4.0
# Each holds more of the rows that the last candidate hurt.
CERTIFICATE_ROUNDS = 12
# Each solve is followed by one for what its rounding, or the lift of its matrix, has left.
FACTORED_SOLVES = 24
ITERATED_SOLVES = 3

# --- Stages

# The steps that a smooth fit gets before its pilot fit: fewer than `verdict` needs to give up.
STEPS_BEFORE_PILOT = 80
# In the log-likelihood: what another optimum must gain to be told from the same one.
LEAST_GAIN = 2e-3
# With fewer excess zeros than this, a zero part may have several optima.
FEW_ZEROS = 100
# A cap on the checks for separation where a penalty is flat.
FLAT_CHECKS = 8
# A move under this share of the largest is that of a finite coefficient, as it settles.
SETTLING_SHARE = 1e-3

# --- The KKT conditions

# In units of lam. If rounding leaves a default fit further off than this, the user is told.
PROMISED_KKT = 1e-3
# A violation must also be under this many times `tol` in standard errors. Otherwise a large lam
# would excuse the intercept, and columns in small units, from being fitted at all.
KKT_ERRORS = 100.0
# A column with no curvature left must still be allowed the rounding of its gradient.
DEEPEST_CUT = 1e-4
# Tighter than a smooth fit's default, because it is met by each coordinate and not jointly.
BOUNDED_TOL = 1e-6
# Rounding excuses no more than this in the predictor.
WORST_ETA_ERROR = 3e-4
# In standard errors: a violation this small that no longer falls is put down to rounding.
NEGLIGIBLE_KKT = 1e-6
# A step that leaves this share has failed: rounding can let a violation shrink a little for ever.
CREEPING_SHARE = 0.999
# The fall in the objective over a tenth of a standard error.
SLIGHT_GAIN = 0.005

# --- The proximal step

# H is kept, from step to step and along a path, while a step cuts the violation by this factor.
CONTRACTION = 0.1
# A poor preconditioner does not show in that, so it is also made anew after this much drift.
FURTHEST_DRIFT = 8
# Of the lift on a matrix that rounding has left indefinite.
MOST_DOUBLINGS = 10
# Of an inexact solve, or of a concave penalty's tangents, on the way to a minimum.
TANGENT_ROUNDS = 32
# Shapes are fixed when compiling, so a working set has one of these numbers of parameters.
SMALL_SET = 256
LARGE_SET = 1024
# A set that is fuller than this has no room for the columns that should enter next.
FULL_SET = 0.9
# A set of more than this share of the columns saves less than gathering it costs.
LARGEST_SET_SHARE = 2 / 3

# --- A ridge in its row space

# The reduced fit goes this much further, because the check on X knows only the penalty's curvature.
ROW_SPACE_MARGIN = 100
# After so many, ordinary steps take over.
ROW_SPACE_STEPS = 50

# --- Paths and grids

# A gap in the strengths that is wider than this many of the last is not extrapolated in full.
FASTEST_PACE = 1.5
# The answer at a strength that is this many times weaker is a worse start than none.
TOO_WEAK = 4.0
# Members that are stepped together, and so all wait for the slowest.
MOST_ON_A_CPU = 256
# With fewer rows for each column, those that a member leaves out change its Hessian too much.
ROWS_TO_SPARE = 4
# Turns from one matrix to the next. A matrix costs the arithmetic of a few turns.
GRID_REFRESH = 4
# After this many turns, every other matrix is that of one member.
GRID_PATIENCE = 32
# A member that has come no nearer by this factor in so many turns may be stopped by rounding.
GRID_PROGRESS = 0.8
# The decrement is taken for this many times what the flattest direction so far would make it.
GRID_MARGIN = 2.0
# Of the line search, which begins at the minimum of the member's own quadratic.
GRID_TRIALS = 3
GRID_LONGEST = 8.0
# If the minimum lies beyond this share of the way, going all of it is downhill, and lands on zeros.
MOST_OF_THE_WAY = 0.6

# --- Quasi-Newton EM

# Halvings of the remainder before it is dropped, which leaves the EM step.
MAX_HALVINGS = 8
# Along these the covariance measures the remainder again, at two products each.
STEPS_KEPT = 24
