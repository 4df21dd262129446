"""The base learners of the forest and the booster: a σ for each split, weights split by split."""
