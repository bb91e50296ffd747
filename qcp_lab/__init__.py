"""Run a quantum change-point experiment, dry-run it on a mock bench, and analyse its logs.

The names in `__all__`, which `__init__.pyi` lists, are public. No other is.
"""

import lazy_loader

# Each name loads on first use, so that a prediction does not wait for QCoDeS and an analysis imports no driver.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
