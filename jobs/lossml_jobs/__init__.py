"""The command line, the configuration, and one short module for each job.

`run` is the public API: it is `lossml run`, for a notebook or a scheduler's Python task.
"""

from lossml_jobs.runner import run

__all__ = ["run"]
