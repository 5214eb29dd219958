"""Compile with numba, and keep the result on disk where there is anywhere to keep it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit


def njit_cached(function: Callable[..., Any]) -> Any:
    """An executor may have a read-only install, or a zip, and no home folder."""
    if not Path(function.__code__.co_filename).is_file():
        return njit(function)  # numba would find that it cannot save only after compiling
    try:
        return njit(cache=True)(function)
    except RuntimeError:  # no folder that it tries is writable
        return njit(function)
