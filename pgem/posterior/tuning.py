"""The tuning constants of the samplers, each with its reason."""

# --- Hamiltonian Monte Carlo

# In whitened coordinates, where the posterior is near a standard normal.
FIRST_STEP = 0.5
# The leapfrog is unstable beyond this on such a normal.
LONGEST_STEP = 2.0
# Above the usual 0.65 to 0.8, since curvature varies away from the mode.
WANTED_ACCEPTANCE = 0.85
# The search for the mode of log r starts no higher, and takes this many damped steps.
HIGHEST_LOG_R = 8.0
MODE_STEPS = 40

# --- Diagnostics and predictions

# The usual limit for split R-hat.
WORST_R_HAT = 1.05
# With fewer effective draws, a mean is off by over a tenth of a standard deviation.
FEWEST_EFFECTIVE = 100
# In antithetic pairs, these put a probability within about 0.005.
CLASS_DRAWS = 4000
