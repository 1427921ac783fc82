"""The tuning constants of what follows a fit, each with its reason."""

# --- The result

# In standard errors, or under a sparse penalty in units of lam: the most that rounding excuses.
NEAR_OPTIMUM = 0.03
# A column separates if it makes this share of the largest move in the predictor.
SEPARATING_SHARE = 0.05
# A cap on the steps to the null model's intercept.
NULL_STEPS = 200
# Products with this many vectors at a time keep their results small beside X.
COLUMNS_AT_ONCE = 16

# --- Likelihood ratios

# Over a longer move the quadrature would lose digits, and a plain difference loses few.
SHORT_MOVE = 1.0
# In standard errors, by a bound that is far too large.
HARMLESS_ROUNDING = 0.05
# A gradient is averaged over up to so many products, whose roundings differ.
MOST_PRODUCTS = 64
# On the way to infinity, about the square of the Newton decrement is left to gain.
LEVELLED_OFF = 1e-3
MOST_STEPS = 100

# --- Profiles

# Caps on the refits for one bound, and on the steps of each, which may run toward infinity.
PROFILE_TRIALS = 60
PROFILE_STEPS = 300
# A profile that is still flat once the typical row's predictor has moved this far never rises.
ENDLESS_PROFILE = 200.0
