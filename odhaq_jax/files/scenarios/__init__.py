"""Named shocks to a market, from a TOML file, a table or a mapping."""
