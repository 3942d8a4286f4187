"""What can be priced: options, the terms that can be put on them, and their sums."""
