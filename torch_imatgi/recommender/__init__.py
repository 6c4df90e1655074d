"""Ratings as signals on a graph of items."""
