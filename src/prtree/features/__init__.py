"""From cells to the matrix that trees read."""
