"""Spark collects a worker's garbage after each task, which can take longer than the task."""

import gc
import sys
from functools import cache


def freeze_imports() -> None:
    """Keep the collector from walking through the libraries that have been imported so far."""
    _freeze_once(len(sys.modules))


@cache
def _freeze_once(modules: int) -> None:
    gc.collect()
    gc.freeze()
