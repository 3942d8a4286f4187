"""Readers for the files that people save: option chains, daily closes and other tables. Nothing here needs JAX."""
