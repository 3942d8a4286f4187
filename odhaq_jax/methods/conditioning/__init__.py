"""Integrals in the space of prices: closed forms given the clock and most of the Brownian motion."""
