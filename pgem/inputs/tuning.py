"""The tuning constants of reading and preparing data, each with its reason."""

# --- Padding

# The less work there is, the more of it may be wasted to save a compilation. Up to this many padded
# numbers times passes over them, rows step by a factor of 4 and parameters by 2.
TINY_WORK = 2**17
# Up to this many, both keep two significant bits, and beyond it five.
SMALL_WORK = 2**20
# Beyond this many columns a factorisation weighs, and its cost is cubic, so they keep a third bit.
FEW_COLUMNS = 64
# Tiny data are padded to at least this shape, so that most of them share one program.
FEWEST_ROWS = 512
FEWEST_PARAMETERS = 24
# An X of more numbers than this is not copied once it is on the device.
MOST_COPIED = 2**20

# --- A factor of many levels

# With fewer levels, the whole Hessian costs little, and aliased columns are found in R's order.
FEWEST_LEVELS = 100
# Beside those, a second factor of this many is quicker held by its levels than as columns.
FEWEST_SECOND_LEVELS = 16
# Other columns are held densely up to this number.
MOST_DENSE_COLUMNS = 64
# Each level has a dense row, with an entry for each other column.
MOST_COUPLED = 2**26
# Under a ridge, conjugate gradients are quicker than elimination beside more columns than this.
MOST_BESIDE_PENALISED = 512

# --- Narrowing to float32

# Enough to see a column's scale and spread, at no cost beside a fit.
SAMPLED_ROWS = 1024
# So many columns are compared with each other; more, only with the intercept.
MOST_COMPARED = 256
# The share of a column's own variation that rounding may replace.
HARMLESS_SHARE = 0.005
# And the rounding that one term of a prediction may add to its predictor.
HARMLESS_IN_ETA = 0.05

# --- Aliased and nested columns

# Columns among which the dependencies of aliased ones are worked out.
MOST_TRACKED_COLUMNS = 4096
# Entries of X that are in float64 at a time.
BLOCK_ENTRIES = 2**22
# A sketch is kept in the fit, so it has few lines, and each sums enough rows to show none of them.
MOST_SKETCH_LINES = 256
FEWEST_SUMMED = 4
MOST_SUMMED = 8
# Of a column's variation, a remainder this small is taken for the rounding of a saved table.
NEGLIGIBLE_REMAINDER = 1e-3

# --- Formulas

# X is sparse if factors give it this many more columns than it has terms.
SPARSE_FROM = 256
# An expression is tried on about this many rows, which costs little however long the table is.
TRIED_ROWS = 200
# Relative to a variable's spread: the step at which a central difference is best in float64.
DIFFERENCE_STEP = 1e-5
# The most rows that are encoded at once, when they repeat the table's with other settings.
MOST_STACKED = 2**20
