"""Filling tables: centring, validation and the choice of a method."""
