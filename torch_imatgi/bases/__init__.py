"""Cached transforms between node values and coefficients."""
