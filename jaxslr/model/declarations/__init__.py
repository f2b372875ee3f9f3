"""Stage 2: the names that a model declares, and the values of its parameters and tables."""
