"""From a logged experiment to a certified spiking controller, running in Brian2.

The names in `__all__` are the public interface; the modules behind them are not. Each is imported on
first use, so that a stepping controller loads neither cvxpy nor Brian2.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
