"""Conditioning: given the clock and most of the Brownian motion, the price has a closed form to integrate."""
