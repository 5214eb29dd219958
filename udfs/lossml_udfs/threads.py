"""Keep BLAS and OpenMP to the cores that Spark gave the task."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes a while, so do it once


def task_cores(cores: int) -> AbstractContextManager[object]:
    return _controller().limit(limits=cores)
