"""The booster's tree: grown level by level, and searched on histograms."""
