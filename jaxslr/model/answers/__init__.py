"""Stage 4: from the solver's results back to the model's own names."""
