"""Conditioning for assets that each keep their own smile: copulas, factor models and common jumps."""
