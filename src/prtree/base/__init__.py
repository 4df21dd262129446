"""What all estimators share: parameters, training input, state and splitters."""
