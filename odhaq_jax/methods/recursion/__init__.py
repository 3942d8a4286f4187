"""Contracts with dates under a Levy model, by carrying a Fourier series back from each date to the one before."""
