"""Decode MEG trials with deep networks, and map where the information lies."""

import lazy_loader

# Names load on first use, from __init__.pyi, so that `megjax --help` need not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.1.0"
