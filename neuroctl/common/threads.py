"""One BLAS thread is faster on matrices this small, and makes results independent of the machine's cores."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401 - NumPy's and SciPy's BLAS must both be loaded before they are looked for
from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[object]:
    return _libraries().limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    """Looking for the libraries takes longer than many a small computation."""
    return ThreadpoolController()
