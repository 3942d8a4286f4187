"""The files that people save: tables, option chains, books and market files. Only the market file needs JAX."""
