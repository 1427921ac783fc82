"""The tuning constants of paths and cross-validation, each with its reason."""

# --- Following a path

# In units of lam: far less than the step from one strength to the next.
PATH_TOL = 1e-3
# Rows times strengths for which predictors are held at once.
HELD_PREDICTORS = 2**22
# An accelerator holds one for so many bytes of its budget: there are several arrays, and the folds.
BYTES_FOR_A_PREDICTOR = 512
# A strength starts from its neighbour's answer, and costs about this share of a fit.
FITS_IN_A_STRENGTH = 0.5

# --- Grids

# An elastic net's grid is that of at least this l1_ratio, as in glmnet.
LEAST_L1_RATIO = 1e-3
# An automatic grid is tried at so many lengths.
MOST_DEPTH = 3
# Of the empty model's score: a gain over the last tenth of the grid that is worth following.
SLIGHT_GAIN = 1e-3
# In standard errors: a penalty that holds a coefficient back so far has not yet let it be tried.
HELD_BACK = 3.0

# --- Cross-validation

# In units of lam. A fit that is this far off is exact at strengths half a default step away.
HARMLESS_VIOLATION = 0.05
# Rows that were left out one at a time are scored in this many parts, for a standard error.
LEFT_OUT_PARTS = 10
