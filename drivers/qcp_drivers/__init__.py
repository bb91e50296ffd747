"""QCoDeS drivers for a change-point bench, and what a lab's own devices must offer to join one.

The names in `__all__`, which `__init__.pyi` lists, are public. No other is.
"""

import lazy_loader

# Each name loads on first use, because QCoDeS takes half a second to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
