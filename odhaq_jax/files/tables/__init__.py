"""Delimited text, workbooks and data frames as tables of cells, and the numbers and dates in them."""
