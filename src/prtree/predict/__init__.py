"""Leaf memberships (Ψ*) under any routing rule, and the fast predictor of the ensembles."""
