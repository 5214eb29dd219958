"""What the benchmarks share: clocks, memory gauges and where the public data is."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

DATA = Path(os.environ.get("LOSSML_DATA", Path(__file__).parents[2] / "shared" / "data"))
Result = TypeVar("Result")

if os.environ.get("LOSSML_STEPS"):  # print each step of a job with its time
    logging.basicConfig(format="%(relativeCreated)8d ms  %(message)s")
    logging.getLogger("lossml").setLevel(logging.INFO)


def timed(work: Callable[..., Result], *arguments: object) -> tuple[float, Result]:
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


@dataclass
class Peaks:
    """The most resident memory, in MB, of Python's driver and of any one Python worker."""

    driver: float = 0.0
    worker: float = 0.0

    def __str__(self) -> str:
        return f"driver {self.driver:.0f} MB, worker {self.worker:.0f} MB"


@contextmanager
def memory_peaks() -> Iterator[Peaks]:
    peaks, done, driver = Peaks(), threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.2):
            peaks.driver = max(peaks.driver, driver.memory_info().rss / 2**20)
            for child in driver.children(recursive=True):
                with suppress(psutil.Error):
                    # A process that the JVM has only just forked still shows the JVM's memory.
                    if child.name().startswith("python"):
                        peaks.worker = max(peaks.worker, child.memory_info().rss / 2**20)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
