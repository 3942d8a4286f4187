"""How each model takes a step between two dates."""
