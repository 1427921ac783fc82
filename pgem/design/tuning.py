"""The tuning constants of products with X, each with its reason."""

# --- Blocks of a dense X

# Products with this many vectors at a time keep their results small beside X.
COLUMNS_AT_ONCE = 32
# Entries in a block: it should stay in a CPU's cache between being centred and being multiplied.
BLOCK_ENTRIES = 2**19
# A product with a vector is split into at least this many parts, which XLA runs in parallel.
PARTS = 4
# float32 sums this many rows at a time: over sorted rows, longer sums would drown a rare column.
SHORT_SUM = 64
# An accelerator copies an X of up to this many entries, and takes a larger one in parts.
COPIED_WHOLE = 2**27
# Up to this many entries, a centred copy of X takes the place of all loops over blocks. It is
# kept for the size of the program, which is a quarter larger without it.
SMALL_X = 7 * 2**17
# Parts of fewer rows are slow, and their sums take up memory under vmap.
SHORTEST_PART = 256
# With fewer columns, a fused sum over the rows is faster than a product.
NARROW = 512
# A sample is made of blocks, which must be short for it to spread over sorted rows.
SAMPLED_ROWS = 2048
# More rows than this are always summed in blocks, which limits how their rounding adds up.
LONGEST_SUM = 2**21
# The least that is read to choose the shift. Any value is correct, so a sample will do.
SHIFT_ENTRIES = 2**17
SHIFT_ROWS = 1024
# Products are faster with no shift, so float64 does without one of up to this many extents.
MILD_SHIFT = 4

# --- Runs of a sparse X

# XLA gathers in parallel but scatters in series, so runs of entries are summed first. They have one
# of these lengths, and to scatter a run costs as much as to gather so many entries.
RUN_LENGTHS = 1, 2, 3, 4, 6, 8, 16, 24, 32
SCATTER_COST = 8
# A longer run is summed in parts of this length.
RUN_PART = 8
