"""Stage 1: from the text of an expression to its tree."""
