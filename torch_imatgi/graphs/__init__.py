"""Graph conversion, construction and Laplacians."""
