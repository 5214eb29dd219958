"""Nightly runs: skipping, merging, being killed, clashing and cleaning."""

import random
import shutil
import subprocess
import sys
import threading
from datetime import date, timedelta

import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import lossml_jobs
from lossml_spark import InputError, Warehouse, WarehouseBusyError
from lossml_spark.storage import package_delta
from lossml_udfs.parquet import key_hashes

AS_OF = date(2024, 8, 14)
CONFIG = f"""
report = false
[exposure]
policies = "policies.parquet"
claims = "claims.parquet"
as_of = {AS_OF}
max_reject_share = 1
columns = {{ policy_id = ["fleet", "Policy No"] }}
"""


class Book:
    """Policies and claims that change at random, in every way that a real book does."""

    def __init__(self, folder, seed):
        self.folder, self.rng = folder, random.Random(seed)
        self.policies = [self.policy(n) for n in range(500) for _ in range(1 + n % 2)]
        self.claims = [self.claim() for _ in range(400)]
        (folder / "book.toml").write_text(CONFIG)

    def day(self):
        return AS_OF + timedelta(self.rng.choice([0, 1, *self.rng.choices(range(-1800, 9), k=30)]))

    def policy(self, number):
        start, (a, b) = self.day(), self.rng.choices([None, "x", "y"], k=2)
        key = {"fleet": "é" if number % 3 else "007", "Policy No": str(number)}
        return key | {"start_date": start, "end_date": start + timedelta(120), "a": a, "b": b}

    def claim(self):
        own = self.rng.choice(self.policies)
        day = own["start_date"] + timedelta(self.rng.randrange(125))
        return {
            "fleet": own["fleet"],
            "Policy No": own["Policy No"],
            "claim_id": str(self.rng.random()),
            "claim_date": day,
            "close_date": self.rng.choice([None, day, max(day, AS_OF + timedelta(1))]),
            "claim_amount": self.rng.choice([0.0, 10.0, 25.0, 70.0]),
        }

    def change(self):
        pick, policies, claims = self.rng.choice, self.policies, self.claims
        for _ in range(4):
            policies.append(self.policy(self.rng.randrange(600)))
            claims.append(self.claim())
            for rows in (policies, claims):
                rows.remove(pick(rows))
                rows.append(dict(pick(rows)))
            (row := pick(policies)).update(a=row["b"], b=row["a"])
            pick(policies)["end_date"] = self.day()
            pick(policies)["fleet"] = pick([None, "new"])
            pick(claims)["claim_amount"] = pick([-1.0, None, 99.0])
            pick(claims)["claim_id"] = pick(claims)["claim_id"]
            pick(claims)["close_date"] = self.day()
        self.rng.shuffle(policies)

    def run(self, warehouse, *changes):
        for name in ("policies", "claims"):
            pd.DataFrame(getattr(self, name)).to_parquet(self.folder / f"{name}.parquet")
        return lossml_jobs.run(self.folder / "book.toml", self.folder / warehouse, changes=changes)


def contents(warehouse, *tables):
    """Each table's rows as lossml's readers get them, in no order."""
    read = {table: warehouse.read(table).drop("run_id").collect() for table in tables}
    return {table: sorted(map(repr, rows)) for table, rows in read.items()}


def notes(warehouse):
    return warehouse.log.entries()[-1].findings["notes"]


EXPOSURE = ["exposure_records", "exposure_rejects", "exposure_metrics"]


def test_a_refresh_gives_what_a_rebuild_gives(spark, tmp_path):
    book = Book(tmp_path, seed=0)
    book.run("nightly")
    for days, changes in [(0, True), (1, False), (-40, True)]:
        if changes:
            book.change()
        as_of = f"exposure.as_of={AS_OF + timedelta(days)}"
        refreshed = book.run("nightly", as_of)
        rebuilt = book.run("rebuilt", as_of, "exposure.incremental=false")
        assert contents(refreshed, *EXPOSURE) == contents(rebuilt, *EXPOSURE)
        assert notes(refreshed)[:-1] == notes(rebuilt)
        assert notes(refreshed)[-1].startswith("Refreshed")
        assert refreshed.read("exposure_records").select("run_id").distinct().count() > 1


def test_a_run_killed_at_any_commit_is_not_seen_and_the_next_one_finishes(
    spark, tmp_path, monkeypatch
):
    """A copy of the files made at a commit is what a kill there would leave."""
    book = Book(tmp_path, seed=1)
    before = contents(book.run("nightly"), *EXPOSURE)
    book.change()
    commit, turn, killed = package_delta._commit, threading.Lock(), []

    def copying(place, *arguments):
        with turn:  # the files are written, and this is the one commit not yet made
            killed.append(f"killed at {place.rpartition('/')[2]}")
            ignore = shutil.ignore_patterns("_staging-*")  # which another thread may be moving
            shutil.copytree(tmp_path / "nightly", tmp_path / killed[-1], ignore=ignore)
            return commit(place, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(package_delta, "_commit", copying)
        finished = book.run("nightly")
    after = contents(finished, *EXPOSURE)
    assert len(killed) == len(finished.tables())
    assert before != after
    for name in killed:
        assert contents(Warehouse(tmp_path / name), *EXPOSURE) == before
        assert contents(book.run(name), *EXPOSURE) == after


def test_a_failed_runs_rows_do_not_outlast_the_next_run(spark, tmp_path):
    book = Book(tmp_path, seed=2)
    book.policies, book.claims = book.policies[:1], [book.claims[0] | book.policies[0]]
    book.claims[0] |= {"claim_date": book.policies[0]["start_date"], "close_date": None}
    warehouse = book.run("nightly")
    right = contents(warehouse, "exposure_records")["exposure_records"]
    with pytest.raises(ZeroDivisionError), warehouse.running("exposure", {}) as run:
        run.write("exposure_records", warehouse.read("exposure_records").limit(0))
        raise ZeroDivisionError
    latest = book.run("nightly").store.read("exposure_records", None).drop("run_id").collect()
    assert sorted(map(repr, latest)) == right != []


def test_a_second_writer_is_refused_until_the_first_dies(lossml, spark, tmp_path):
    (tmp_path / "book.toml").write_text(CONFIG)
    hold = "import filelock; lock = filelock.FileLock('.lock'); lock.acquire(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold], cwd=tmp_path, **pipes) as first:
        first.stdout.readline()
        with pytest.raises(WarehouseBusyError, match=tmp_path.name):
            lossml_jobs.run(tmp_path / "book.toml", tmp_path)
        first.kill()
    with pytest.raises(InputError, match="There is no file"):
        lossml_jobs.run(tmp_path / "book.toml", tmp_path)


def test_cleaning_keeps_the_last_two_runs_and_what_they_read(spark, tmp_path):
    warehouse, runs = Warehouse(tmp_path), []
    for number in range(5):
        with warehouse.running("first", {}) as run:
            run.write("a", pd.DataFrame({"n": [number]}))
        runs.append(run.run_id)
        if number == 1:
            with warehouse.running("second", {}) as run:
                run.write("b", run.read("a"))
    with pytest.raises(RuntimeError), warehouse.running("first", {}) as run:
        run.write("a", pd.DataFrame({"n": [-1]}))
        raise RuntimeError("no power")

    assert warehouse.clean() == 0
    assert warehouse.clean(keep_days=0) == 3
    assert len(list((tmp_path / "a").glob("*.parquet"))) == 4  # and the latest, for other readers
    assert warehouse.read("a").first().n == 4
    assert [warehouse.read("a", runs[n]).first().n for n in (1, 3)] == [1, 3]
    with pytest.raises(InputError, match="deleted by lossml clean"):
        warehouse.read("a", runs[2])


def test_keys_hash_as_spark_hashes_them(spark):
    keys = [("é" * n, str(n // 2)) for n in range(40) for _ in range(2)]
    frame = spark.createDataFrame(keys, "a string, b string")
    batch = pa.RecordBatch.from_pandas(pd.DataFrame(keys))
    assert key_hashes(batch).tolist() == [
        h for (h,) in frame.select(F.xxhash64("a", "b")).collect()
    ]
