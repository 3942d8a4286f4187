"""Market files: assets, rates and a model, in TOML."""
