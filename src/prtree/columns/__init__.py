"""From a user's table to a matrix of numbers with NaN for a gap."""
