"""Compilation, SIMD lanes, array types and threads."""
