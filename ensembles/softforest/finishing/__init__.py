"""The steps that every fit ends with: pruning, calibrating the imputations, and intervals."""
