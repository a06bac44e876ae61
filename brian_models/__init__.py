"""Spiking units that encode a command as fixed-weight impulses: arrays in, Brian2 objects out.

Describing units needs no Brian2: it is imported on the first use of a group.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
