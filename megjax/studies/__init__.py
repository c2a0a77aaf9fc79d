"""Protocols made of many runs, comparisons of models, and time-resolved decoding."""

import lazy_loader

# Names load on first use, from __init__.pyi, so that `megjax compare` need not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
