"""The sizes past which softforest refuses, before it allocates."""

MAX_CATEGORIES = 1_000_000  # in one column
MAX_CLASSES = 1_000
MAX_LEAVES = 65_536  # in one tree
MAX_DEPTH = 256
MAX_TREES = 1_000_000
MAX_LEAF_WEIGHTS = 100_000_000  # leaves × outputs, in one model
MAX_MEMBERSHIPS = 100_000_000  # rows × leaves: the paper's tree holds that about three times
MAX_BOOSTER_DEPTH = 12  # the booster's own trees keep every node's membership of every row


def check_model_size(n_leaves: int, n_outputs: int) -> None:
    """Refuse a fit that could end in too large a model."""
    if n_leaves * n_outputs > MAX_LEAF_WEIGHTS:
        raise ValueError(
            f"The model could reach {n_leaves:,} leaves of {n_outputs:,} output(s); the limit is "
            f"{MAX_LEAF_WEIGHTS:,} leaf weights. Use fewer or smaller trees, or set max_splits."
        )
