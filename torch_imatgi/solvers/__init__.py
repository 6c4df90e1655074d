"""The iterations and their shrink rules."""
