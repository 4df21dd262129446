"""The sizes past which softforest refuses, before it allocates."""

MOST_CATEGORIES = 1_000_000  # in one column
MOST_CLASSES = 1_000
MOST_LEAVES = 65_536  # in one tree
MOST_DEPTH = 256
MOST_TREES = 1_000_000
MOST_LEAF_WEIGHTS = 100_000_000  # leaves × outputs, in one model
