"""Proposing derived features, and admitting those that help."""
