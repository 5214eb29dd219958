"""Bring a warehouse's exposure records up to date, rebuilding only the policies that need it.

Those are the ones that changed, and any with a reject, so that the rejects table comes out whole.
The summary's counts for the others are kept from run to run.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain
from typing import NamedTuple

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.frames import numbers
from lossml_spark.core.session import sending_narrow_rows
from lossml_spark.exposure import steps
from lossml_spark.exposure.changes import compared, policy_hash
from lossml_spark.exposure.settings import ExposureSettings
from lossml_spark.exposure.steps import Book, Rows
from lossml_spark.sources.screening import REASON, REMARK, Whole, usable
from lossml_spark.sources.source import Input
from lossml_spark.sources.table import union
from lossml_spark.warehouse.run import Run
from lossml_udfs.arrays import Ints

RECORDS = "exposure_records"
_DIGESTS, _REMARKS = "exposure_digests", "exposure_remarks"
WORKING_TABLES = (_DIGESTS, _REMARKS)
_MOST_MERGED = 0.5  # past this share of the policies, a merge costs more than it saves
_MOST_STALE = 5_000_000  # since every task is sent their hashes
_FEW = 50_000


class _Stale(NamedTuple):
    """The policies to rebuild; the others' remarks; and the counts of policy rows and claims."""

    hashes: Ints
    policies: DataFrame
    other_remarks: DataFrame
    rows: list[int]

    def wholes(self) -> list[Whole]:
        counts = self.other_remarks.groupBy("source", "remark").count().collect()
        return [
            Whole(total, {remark: n for own, remark, n in counts if own == source})
            for source, total in enumerate(self.rows)
        ]


def refresh(
    settings: ExposureSettings, policies: Input, claims: Input | None, run: Run
) -> Findings:
    """Write the records and rejects that a full build would give, and return its findings."""
    book, policy = steps.read(settings, policies, claims), policy_hash(settings)
    with sending_narrow_rows(run.spark):
        run.write(_DIGESTS, compared(settings, book, run.read_last(_DIGESTS)))
    stale, renamed = _find_stale(run), Findings()
    # Planning these small steps takes as long as running them, so they go side by side.
    with ExitStack() as cache, ThreadPoolExecutor() as beside:
        wholes = beside.submit(stale.wholes if stale else list)
        book = steps.mark(settings, _only(book, stale, settings) if stale else book, cache)
        planning = beside.submit(steps.cut, settings, book, renamed)
        screening = steps.screen(settings, book, *wholes.result())
        run.write_checks(screening.findings)
        remarks = chain(_remarks(book, policy), [stale.other_remarks] if stale else [])
        small = [
            beside.submit(lambda: run.write(_REMARKS, union(remarks))),
            beside.submit(run.write, "exposure_rejects", screening.rejects),
        ]
        records = planning.result()
        if stale is None:
            run.write(RECORDS, records)
        elif len(stale.hashes) or not run.is_intact(RECORDS):
            key = records.columns[: len(settings.columns.policy_id)]
            run.merge(RECORDS, key, stale.hashes, records)
        else:
            run.carry(RECORDS)
        for write in small:
            write.result()
    findings = Findings(screening.findings, renamed)
    if stale:
        findings.note(f"Refreshed: {len(stale.hashes):,} of the policies were rebuilt.")
    return findings


def _find_stale(run: Run) -> _Stale | None:
    """None where everything is to be built."""
    remarks = run.read_last(_REMARKS)
    if remarks is None:
        return None
    progress("Finding what changed")
    buckets = run.written(_DIGESTS).coalesce(1)
    sizes = [F.col("policies"), F.size("stale"), F.col("policy_rows"), F.col("claim_rows")]
    policies, changed, *rows = buckets.agg(*map(F.sum, sizes)).collect()[0]
    if not policies or changed > min(_MOST_MERGED * policies, _MOST_STALE):
        return None
    rejected = remarks.where("remark IS NULL").coalesce(1).agg(F.collect_set("policy"))
    found = buckets.select("stale").union(rejected).collect()
    hashes = np.unique(np.concatenate([np.array(own, np.int64) for (own,) in found]))
    stale = numbers(run.spark, "policy", hashes)
    return _Stale(hashes, stale, remarks.join(stale, "policy", "left_anti").drop("run_id"), rows)


def _only(book: Book, stale: _Stale, settings: ExposureSettings) -> Book:
    is_few = len(stale.hashes) < _FEW

    def of(part: Rows) -> Rows:
        hashed = part.frame.select("*", policy_hash(settings))
        chosen = hashed.join(stale.policies, "policy", "left_semi").drop("policy")
        # In one partition, the later steps need no shuffle.
        return Rows(part.table, chosen.repartition(1) if is_few else chosen)

    return Book(book.features, of(book.policies), book.claims and of(book.claims))


def _remarks(book: Book, policy: Column) -> Iterator[DataFrame]:
    """A row for each remark and, with a null one, for each reject. Source 1 is the claims."""
    for source, part in enumerate(book.parts):
        noted = part.frame.where(F.coalesce(REASON, REMARK).isNotNull())
        remark = F.when(usable(), F.col(REMARK))
        yield noted.select(policy, F.lit(source).alias("source"), remark.alias("remark"))
