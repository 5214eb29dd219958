"""Bring a warehouse's exposure records up to date, rebuilding only the policies that need it.

Those are the ones that changed, and any with a reject, so that the rejects table comes out whole.
Where another is in force, nothing has happened to it but time, and its last record just runs on.
What those add to the summary and the reconciliation is kept from run to run.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.frames import numbers
from lossml_spark.core.session import sending_narrow_rows
from lossml_spark.exposure import steps, totals
from lossml_spark.exposure.changes import compared, policy_hash
from lossml_spark.exposure.cutting import run_on
from lossml_spark.exposure.earning import PREMIUM, UNEARNED
from lossml_spark.exposure.layout import HISTORIES, RECORDS
from lossml_spark.exposure.settings import EPOCH, ExposureSettings
from lossml_spark.exposure.steps import Book, Extracts, Part
from lossml_spark.sources.accounts import REASON, REMARK, ROWS, Tally, sums_by_fate, usable
from lossml_spark.sources.table import union
from lossml_spark.storage.names import merged
from lossml_spark.warehouse.run import Run
from lossml_udfs.arrays import Ints
from lossml_udfs.parquet import Expired

_DIGESTS, _REMARKS = "exposure_digests", "exposure_remarks"
WORKING_TABLES = (_DIGESTS, _REMARKS)
_MOST_MERGED = 0.5  # past this share of the policies, a merge costs more than it saves
_MOST_STALE = 5_000_000  # since every task is sent their hashes
_FEW = 50_000


class _Stale(NamedTuple):
    """The policies to rebuild; the others' remarks; and the count of all policy rows."""

    hashes: Ints
    policies: DataFrame
    other_remarks: DataFrame
    policy_rows: int
    expired: Expired | None  # the records that a move of as_of reaches

    def among(self, rows: DataFrame, key: list[str], how: str) -> DataFrame:
        hashed = rows.select("*", policy_hash(key))
        return hashed.join(self.policies, "policy_hash", how).drop("policy_hash")


def refresh(
    settings: ExposureSettings, extracts: Extracts, run: Run, *, incremental: bool
) -> tuple[Findings, pd.DataFrame]:
    """Write the tables that a full build would give; return its findings and quarterly totals."""
    book, stale = steps.read(settings, extracts), None
    if incremental:
        with sending_narrow_rows(run.spark):
            digests = compared(book, run.read_last(_DIGESTS))
            run.write(_DIGESTS, digests.withColumn("horizon", F.lit(settings.horizon)))
        stale = _find_stale(run, settings.horizon)
    # Planning these small steps takes as long as running them, so they go side by side.
    with ExitStack() as cache, ThreadPoolExecutor() as beside:
        book = steps.mark(_only(book, stale) if stale else book, cache)
        planning = beside.submit(steps.records, book)
        parts = steps.parts(book)
        screening = steps.screen(book, _tallies(book, parts, stale, beside) if stale else None)
        findings, records = screening.findings, planning.result()
        if stale:
            findings.note(f"Refreshed: {len(stale.hashes):,} of the policies were rebuilt.")
            records = union([records, *_running_on(run, book, records, stale)])
        conclude = partial(_conclude, run, book, findings)
        quarters = conclude(_as_they_will_be(run, book, records, stale)) if run.strict else None

        progress("Cutting records")
        small: list[Callable[[], None]] = [lambda: run.write("exposure_rejects", screening.rejects)]
        if incremental:
            small.append(lambda: run.write(_REMARKS, _remarks(book, parts, stale)))
        if book.lines is not None:
            small.append(lambda: _put(run, HISTORIES, steps.claim_histories(book), book, stale))
        writes = list(map(beside.submit, small))
        _put(run, RECORDS, records, book, stale)
        for write in writes:
            write.result()
    return findings, conclude(run.written(RECORDS)) if quarters is None else quarters


def _conclude(run: Run, book: Book, findings: Findings, records: DataFrame) -> pd.DataFrame:
    """The last checks are cheapest on the written records, but a strict run needs them first."""
    quarters = totals.by_quarter(records, book.settings)
    if quarters.empty:
        raise steps.no_cover(book)
    totals.check_totals(findings, quarters, book.settings, has_claims=book.lines is not None)
    run.write_checks(findings)
    return quarters


def _as_they_will_be(run: Run, book: Book, records: DataFrame, stale: _Stale | None) -> DataFrame:
    last = run.read_last(RECORDS)
    if stale is None or last is None:
        return records
    key = records.columns[: len(book.key)]
    return merged(last.drop("run_id"), key, stale.hashes, records, stale.expired)


def _running_on(run: Run, book: Book, records: DataFrame, stale: _Stale) -> Iterator[DataFrame]:
    """What replaces the expired records of the policies that are not rebuilt."""
    if stale.expired and (last := run.read_last(RECORDS)) is not None:
        since = F.lit(stale.expired.since)
        latest = last.where((F.col("start_date") < since) & (F.col("end_date") >= since))
        quiet = stale.among(latest, records.columns[: len(book.key)], "left_anti")
        yield run_on(quiet.drop("run_id"), book.settings)


def _put(run: Run, table: str, rows: DataFrame | None, book: Book, stale: _Stale | None) -> None:
    if rows is None:
        return
    if stale is None:
        run.write(table, rows)
        return
    expired = stale.expired if table == RECORDS else None
    if len(stale.hashes) or expired or not run.is_intact(table):
        run.merge(table, rows.columns[: len(book.key)], stale.hashes, rows, expired)
    else:
        run.carry(table)


def _find_stale(run: Run, horizon: int) -> _Stale | None:
    """None where everything is to be built."""
    remarks, last = run.read_last(_REMARKS), run.read_last(_DIGESTS)
    if remarks is None or last is None:
        return None
    progress("Finding what changed")
    buckets = run.written(_DIGESTS).coalesce(1)
    sizes = [F.col("policies"), F.size("stale"), F.col("policy_rows")]
    policies, changed, rows = buckets.agg(*map(F.sum, sizes)).collect()[0]
    if not policies or changed > min(_MOST_MERGED * policies, _MOST_STALE):
        return None
    always = remarks.where("always_stale").coalesce(1).agg(F.collect_set("policy_hash"))
    found = buckets.select("stale").union(always).collect()
    hashes = np.unique(np.concatenate([np.array(own, np.int64) for (own,) in found]))
    stale = numbers(run.spark, "policy_hash", hashes)
    others = remarks.join(stale, "policy_hash", "left_anti").drop("run_id")
    last_horizon = last.select("horizon").take(1)[0][0]
    since = EPOCH + timedelta(min(horizon, last_horizon))
    expired = None if horizon == last_horizon else Expired("end_date", since)
    return _Stale(hashes, stale, others, rows, expired)


def _only(book: Book, stale: _Stale) -> Book:
    def of(rows: DataFrame) -> DataFrame:
        chosen = stale.among(rows, book.key, "left_semi")
        # In one partition, the later steps need no shuffle.
        return chosen.repartition(1) if len(stale.hashes) < _FEW else chosen

    lines = None if book.lines is None else of(book.lines)
    return replace(book, policies=of(book.policies), lines=lines)


def _tallies(
    book: Book, parts: list[Part], stale: _Stale, beside: ThreadPoolExecutor
) -> list[Tally]:
    """Of the whole extracts: the rebuilt rows, and what was kept of the others."""

    def kept(source: int) -> pd.DataFrame:
        names = parts[source].measures.figures()
        figures = {name: F.col("figures")[i] for i, name in enumerate(names)}
        if (unearned := f"{PREMIUM}, {UNEARNED}") in figures:
            figures[unearned] -= F.col("running") * (book.settings.horizon - F.col("horizon"))
        rows = stale.other_remarks.where(F.col("source") == source)
        fates = {REASON: F.lit(None).cast("string"), REMARK: F.col("remark")}
        return sums_by_fate(rows.withColumns(fates), figures)

    others = [beside.submit(kept, source) for source in range(len(parts))]
    sums = [[sums_by_fate(part.rows, part.measures.figures())] for part in parts]
    for own, other in zip(sums, others, strict=True):
        own.append(other.result())
    plain = stale.policy_rows - sum(own[ROWS].sum() for own in sums[0])
    sums[0].append(pd.DataFrame({ROWS: [plain]}))
    return [Tally(part.measures, *own) for part, own in zip(parts, sums, strict=True)]


def _remarks(book: Book, parts: list[Part], stale: _Stale | None) -> DataFrame:
    """Each row's fate and figures. Source 0 is the policies, whose plain rows are left out."""
    found = [stale.other_remarks] if stale else []
    for source, part in enumerate(parts):
        figures, rows = list(part.measures.figures().values()), part.rows
        always_stale, running = ~usable(), F.lit(0.0)
        if source == 0 and book.settings.columns.written_premium:
            # Premium that runs with no cover yet is not used, so it changes the account each day.
            running = F.col("running")
            always_stale |= (running != 0) & ~F.col("in_force")
        if source == 0:
            has_figure = F.greatest(*map(F.abs, figures)) > 0
            rows = rows.where(F.coalesce(REASON, REMARK).isNotNull() | has_figure)
        found.append(
            rows.select(
                policy_hash(book.key),
                F.lit(source).alias("source"),
                always_stale.alias("always_stale"),
                F.lit(book.settings.horizon).alias("horizon"),
                running.alias("running"),
                F.col(REMARK).alias("remark"),
                F.array(*figures).cast("array<double>").alias("figures"),
            )
        )
    return union(found)
