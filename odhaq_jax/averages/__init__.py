"""Formulas for Asian options, which depend on the prices at several dates."""
