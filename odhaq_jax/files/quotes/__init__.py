"""Option chains, volatility grids and closing prices."""
