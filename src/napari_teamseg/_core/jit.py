"""Compile loops with numba: without the GIL, and cached wherever a cache can be written."""

# mypy: allow-untyped-calls
from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """numba's cache, except that a damaged file or a full disk costs a compilation, not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # saving reads the index first
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use.

    The cache lies beside the source or, in a read-only install, in the user's cache folder.
    """
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # neither place is writable
        compiled._cache = _ForgivingCache(function)
    return cast(Function, compiled)
