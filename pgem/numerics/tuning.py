"""The tuning constants of compiling, driving and factorising, each with its reason."""

# --- Compiling

# Up to this many numbers to work through, running unoptimised code costs less than optimising it.
UNOPTIMISED_WORK = 2**16
# Each holds hundreds of the 65,530 memory maps that Linux allows.
MOST_KEPT_PROGRAMS = 64
# The cache is in the user's home folder, so it stays small.
MOST_BYTES_ON_DISK = 2**28

# --- Driving a loop from Python

# A stretch of a loop should last about this long: Ctrl-C is seen only between two.
STRETCH_SECONDS = 0.4
# The first stretch on an accelerator is this many times as long, since each one waits for it.
ACCELERATION = 32
# Without being asked, a terminal gets a progress bar after this many seconds.
SECONDS_BEFORE_BAR = 3.0

# --- Cholesky's factor

# On a CPU, pgem factorises a matrix of fewer bytes. LAPACK is slow under vmap, takes 0.1 to 0.5 s
# to load, and leaves its threads spinning, which halves the speed of the next pass over X.
LAPACK_ABOVE = 4.5e6
# A matrix of more bytes than this is slow to sweep for each column, so they go in panels.
CACHED_BYTES = 2**18
PANEL = 64

# --- Derivatives

# A cap on the series for a fixed point's derivative, which a slow contraction makes long.
MOST_SERIES_TERMS = 20_000
