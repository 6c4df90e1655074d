"""Hiding known cells, the training loop and its checkpoints."""
