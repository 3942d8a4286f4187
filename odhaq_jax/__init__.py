"""Differentiable pricing of options and notes on several assets."""

import lazy_loader

from odhaq_jax.installation import VERSION

__version__ = VERSION

# The names in __init__.pyi load on first use, so that `odhaq --help` answers without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
