"""The sizes past which softforest refuses, before it allocates."""

MOST_CATEGORIES = 1_000_000  # in one column
MOST_CLASSES = 1_000
MOST_LEAVES = 65_536  # in one tree
MOST_DEPTH = 256
MOST_TREES = 1_000_000
MOST_LEAF_WEIGHTS = 100_000_000  # leaves × outputs, in one model
MOST_MEMBERSHIPS = 100_000_000  # rows × leaves: the paper's tree holds that about three times
MOST_BOOSTER_DEPTH = 12  # the booster's own trees keep every node's membership of every row


def check_model_size(n_leaves: int, n_outputs: int) -> None:
    """Refuse a fit that could end in too large a model."""
    if n_leaves * n_outputs > MOST_LEAF_WEIGHTS:
        raise ValueError(
            f"The model could reach {n_leaves:,} leaves of {n_outputs:,} output(s); the limit is "
            f"{MOST_LEAF_WEIGHTS:,} leaf weights. Use fewer or smaller trees, or set max_splits."
        )
