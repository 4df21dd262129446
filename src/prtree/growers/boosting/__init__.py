"""The booster's tree: grown a batch of nodes at a time, and searched on histograms."""
