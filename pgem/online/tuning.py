"""The tuning constants of streams, each with its reason."""

# --- Online EM

# A row's share of omega is this times its predictor's variance.
CAUTION = 0.15
# Below this variance the share falls faster. omega far exceeds a rare event's curvature, so a trace
# of it would leave error bars too narrow.
KNOWN_VARIANCE = 0.5
# A predictor of more variance than this is no guide: a few rows can be separated, and their
# estimate vast. Such a row is expanded nearer to where the batch's own mean would put it.
UNKNOWN_VARIANCE = 4.0
# Rows count in proportion to (rows before them)^a, where a is this times the typical predictor's
# distance from where it should have been expanded, up to a limit.
FORGETTING = 2.0
MOST_FORGETTING = 2.0
# Random directions from which the predictors' variances are estimated.
PROBES = 8
# A batch is expanded again about the new estimate while that moves its typical predictor by more
# than this. Early curvature would otherwise be that of smaller coefficients, and error bars narrow.
SETTLED_MOVE = 0.15
# And while the expansion's error, the square of that move, is over this many standard errors.
TOLERATED_ERROR = 0.1
MOST_ATTEMPTS = 6
# A move beyond this could not be squared in float32.
VAST_MOVE = 1e15
# The factor is renewed when the rows have grown by this much, or when it no longer serves.
FACTOR_GROWTH = 1.25
# Steps are padded to a power of two, from the first of these up. Without a schedule, batches are
# also cut down to the second, so that a large one is not all expanded about one poor iterate.
FEWEST_STEP_ROWS = 256
MOST_STEP_ROWS = 1024

# --- Exact streams

# A sample holds about this many numbers, in no more rows than the second, nor fewer than the third.
SAMPLE_ENTRIES = 2**22
MOST_SAMPLED_ROWS = 2**15
ROWS_FOR_A_COLUMN = 4
# Batches are cut into parts of about this many numbers, and padded to a power of two rows.
PART_ENTRIES = 2**19
FEWEST_PART_ROWS = 256
# After this many steps, one that still moves some row far makes separation a suspect.
UNSUSPECTED_STEPS = 3
# r waits while a step moves the typical row by more than this.
FAR_MOVE = 0.3
# Rounding has won if this many passes in a row gain nothing.
LONGEST_STALL = 4
# A fit is given up after so many passes that suspect separation, and find no certificate.
MOST_DOUBTS = 8
# Columns of a basis that a part multiplies at once.
PRODUCTS_AT_ONCE = 32

# --- Streams too wide for a matrix

# Parts of so many rows use few of the columns, and are padded to at least the second.
WIDE_PART_ROWS = 4096
FEWEST_PADDED = 256
# The filter leaves a part after so many steps, or at so little gain: more rows follow.
STEPS_IN_A_PART = 8
GAIN_IN_A_PART = 0.01
# The precision that the filter starts from where there is no penalty, and for the intercept.
FIRST_PRECISION = 1.0
