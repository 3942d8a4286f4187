"""Building blocks that know no finance: pytrees, float64 handling and fast special functions."""
