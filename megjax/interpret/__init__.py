"""Where a model's information lies, and what its parts have learned."""

import lazy_loader

# Names load on first use, from __init__.pyi, so that one analysis does not import all the others.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
