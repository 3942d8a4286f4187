"""Black's formula, and the volatilities that prices imply."""
