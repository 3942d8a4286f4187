"""Fit models to quoted prices."""
