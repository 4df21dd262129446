"""A Pipeline as one model of the raw table."""
