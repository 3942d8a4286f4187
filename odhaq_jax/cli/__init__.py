"""The `odhaq` command."""

from odhaq_jax.cli.dispatch import main

__all__ = ["main"]
