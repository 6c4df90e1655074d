"""What the solvers derive from a basis, once, so that a basis need not supply it."""
