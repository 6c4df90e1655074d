"""Faster ways to the result of IMATGI's ``table_one``, with hard thresholds in one square matrix."""
