"""Asians on one asset, by a convolution for each fixing."""
