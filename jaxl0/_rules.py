"""The thresholds that can change a subset, a size or a ridge, each with its reason.

docs/search.md lists the values. Those that change only the speed, the tolerances of arithmetic, and
the small factors within one formula stand where they are used.
"""

# Pools and moves

# A round costs about the cube of the support that it reconsiders, so a larger one is grown.
MAX_SWAP_COLUMNS = 256
# The same for folds and half-samples, beside the kept columns, since they make hundreds of fits.
MAX_SWAP_COLUMNS_IN_FOLD = 48
# Each of those limits allows so many groups, however wide they are.
LEAST_SWAP_BLOCKS = 16
# Columns. With 96, the test loss on squares and products is a tenth higher.
LEAST_POOL = 128
# Of the gain of a column that resembles a member; as if the members explained 99% of it.
MOST_BOOST = 100
# Only the cheapest groups may leave in a swap, since each needs a factorisation.
GROUPS_TO_SWAP = 8
# A swap is looked into only if the entry regains this share of the exit's cost.
PROMISING = 0.5
# Single swaps are refitted in batches, which spares calls. The first that gains is taken.
SWAPS_AT_A_TIME = 6

# A lone solve

# The least and the most rounds that are allowed. Between them, `MOST_WORK` decides.
ROUNDS = (8, 1000)
# Entries of X read, which is some seconds.
MOST_WORK = 2.0**32
# Spent on restarts however small the problem, since nobody would notice the time.
SPARE_WORK = 2**23
# Multiplications in a matrix product that count as one entry read.
GRAM_SPEEDUP = 8
# What the smallest operation counts as.
STEP_OVERHEAD = 2**12
# The most restarts with new pools, at effort 1.
RESTARTS = 12
# For plain least squares, a restart that comes back to the best subset counts as so many. Other
# losses have no restarts on the model, and would then miss one optimum in ten on hard tables.
RETURN_COST = 4
# The most restarts within one pool, which read no data.
MODEL_RESTARTS = 48
# Restarts within a pool end once so many have come back to the best subset.
RETURNS = 8
# The least and the most single swaps that are refitted though the model expects a loss.
REFITS = (10, 64)
# A scan costs s products with X, so it is made only up to this s.
MAX_SCANNED = 64
# No scan is made if it would hold more numbers than this.
SCAN_ENTRIES = 2**25
# A size on a path gets that share of the restarts, since it inherits those of smaller sizes.
SIZES_PER_RESTART = 4
# The most for one of the thousands of targets of `solve_each`.
ROUNDS_FOR_A_TARGET = 8

# Growth

# From this size the grid doubles: single columns matter little, and steps are costly.
DOUBLES_FROM = 256
# On the way to a size, Newton's method ends after a step that gains under 1% of the objective.
ROUGH_TOLERANCE = 0.1
# The most steps at the final size, in which members may leave.
EXCHANGES = 30
# The share of the objective that such a step must gain for another to follow.
EXCHANGE_GAIN = 1e-3

# Folds

# The most at one size, since the next size goes on from there.
ROUNDS_IN_FOLD = 4
# The share of the objective that a round must gain. Otherwise the next pool would be much the same.
GAIN_IN_FOLD = 0.1
# An exact model keeps its pool until the objective has moved by this share.
DRIFT = 0.1
# So many exact models are held for other sizes and ridges to share, which bounds the memory.
MODELS_KEPT = 4
# A fold is fitted closely up to so many entries in its chosen columns, and then ever more roughly.
CHEAP_FIT = 2**10
# Rows are taken for tallies of classes, whose twins share a fold, if this share of them have twins.
TALLY_SHARE = 0.1
# And in this share of those, the case must have each of its classes on equally many rows.
TALLY_BALANCE = 0.9

# The automatic range

# With so few free blocks, every size is cheap enough to score.
EVERY_SIZE_UP_TO = 32
# Columns that help only together may not show at any smaller size.
LEAST_RANGE = 34
# The factor by which the size may grow without a gain.
PATIENCE = 2
# The same while the score stays near its lowest, since many weak columns may yet add up.
PATIENCE_IF_FLAT = 8
# Near means within this share. A scaling that trails the other by more is given up.
TRAILING = 0.05
# Beyond this size, a neighbour on the grid predicts about as well.
REFINED_UP_TO = 256
# The smallest size wins among those within this share of the lowest score.
FLAT_OF_SCORE = 0.005
# That margin is at most this share of what the features have gained.
FLAT_OF_GAIN = 0.01
# The price, in such margins, of a model with as many columns as rows.
MARGINS_FOR_ALL_ROWS = 30
# Repeated rows count once up to so many rows. Among more, they do not limit the range.
DISTINCT_UP_TO = 1000
# A criterion takes a longer support without groups to be independent, since its rank is costly.
RANKED_UP_TO = 256

# The automatic ridge

# With fewer, a ridge is worth choosing.
ROWS_PER_COLUMN = 10
# The ridges, over the loss's curvature along a standardised column.
RIDGE_SHARES = (0, 0.03, 0.1, 0.3, 1, 3)
# Sets the least ridge for classes. Folds of a few rows often separate, and would favour none.
CLASS_RIDGE_TIMES_ROWS = 25
# That ridge stays between these.
CLASS_RIDGE_LIMITS = (0.05, 0.5)
# A ridge on a standardised column hardly shrinks a rare word or level, so these get ridges of their
# own. The least is the curvature of so many rows.
RARE_RIDGE_ROWS = 0.3
# Each is so many times the last.
RARE_RIDGE_FACTOR = 10**0.5

# A proof that was not asked for

# Rough nanoseconds. A proof that chooses the size in that time makes JAX needless.
WORK_TO_CHOOSE = 3e9
# The work for each size that nobody would notice.
CHEAP_PROOF = 5e7
# Least squares on so few blocks is always finished.
SURELY_CHEAP = 20
# On more columns than this, a tree seldom ends in time.
WIDEST_WITHOUT_JAX = 64
# No tree is begun if factorising X would cost more than this.
MOST_QR_WORK = 1e10
# A guess at a tree's work starts from this.
SMALLEST_TREE = 1e4
# The guess grows by this factor with each block.
TREE_GROWTH = 1.3
# The factor for each block if all the sizes are wanted.
TREE_GROWTH_FOR_ALL_SIZES = 1.35
# Groups multiply the guess by this.
GROUPS_COST = 30

# Tests on the full model

# With fewer, Wald's tests have little power, or lose their level.
TEST_ROWS_PER_COLUMN = 2
# The same, for events or the rarer class.
TEST_EVENTS_PER_COLUMN = 5
# The Hessian is diagonalised.
TEST_MOST_COLUMNS = 1000
# The columns are held dense.
TEST_MOST_CELLS = 10**8
