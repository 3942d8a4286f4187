"""From a book of trades to a table of prices and risk, on one machine or many."""
