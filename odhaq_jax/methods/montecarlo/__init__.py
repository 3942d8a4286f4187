"""Simulation from exact samples. It uses no transform, so it is a check on the methods that do."""
