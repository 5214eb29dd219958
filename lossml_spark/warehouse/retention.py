"""Which runs' tables may be deleted."""

from collections.abc import Sequence
from datetime import datetime

from lossml_spark.warehouse.log import Entry, as_input, complete_by_job, expired

KEEP_DAYS = 90
_ALWAYS_KEPT = 2  # a job's last complete run, and the one that the report compares it with


def expiring(entries: Sequence[Entry], cutoff: datetime) -> set[str]:
    """The runs from before the cutoff that nothing still rests on."""
    kept = [run for runs in complete_by_job(entries).values() for run in runs[-_ALWAYS_KEPT:]]
    read = {item for run in kept for item in run.inputs.items()}
    return {
        entry.run_id
        for entry in entries
        if entry.outputs
        and entry.finished_at < cutoff
        and entry not in kept
        and not read & {(name, as_input(version)) for name, version in entry.outputs.items()}
    } - expired(entries)
