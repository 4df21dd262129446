"""Growing trees: the paper's, the booster's and the forest's, and what the last two share."""
