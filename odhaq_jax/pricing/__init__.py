"""`price`, `plan` and `greeks`: choose a formula for each band of strikes, and refine it to the tolerance."""
