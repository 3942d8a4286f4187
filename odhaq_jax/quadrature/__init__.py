"""Rules that integrate a function on R^n, and estimate their own error. They know no finance."""
