"""From a user's table to cells: one number for each column, with NaN where it is missing."""
