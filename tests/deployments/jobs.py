"""Any job of the catalogue, run by the command and held against a local session's results."""

import json
import pickle
from typing import NamedTuple

import pandas as pd
from deltalake import DeltaTable

from deployments import sessions
from lossml_jobs.configuration import load
from lossml_jobs.job import PricingJob
from lossml_jobs.score import MODELS


class Result(NamedTuple):
    findings: dict
    tables: dict[str, pd.DataFrame]


class Deployment:
    """`config` and `warehouse` are as its session names them, and `tables` as `deltalake` does."""

    def __init__(self, call, book, warehouse, config=None, tables=None):
        self.call, self.book, self.warehouse = call, book, warehouse
        self.config, self.tables = config or book, tables or warehouse
        self.done = set()

    def lossml(self, *arguments):
        where = ["--config", self.config, "--warehouse", self.warehouse]
        assert self.call(sessions.lossml, *arguments, *where) == 0

    def run(self, name, *changes):
        """Run the job, after any whose tables it reads."""
        # The book may leave out a job that needs no settings.
        given = [*changes, "report=false", *[f"{name}={{}}"] * (not load(self.book).job(name))]
        job = load(self.book, given).job(name)
        if (earlier := _reads_from(job)) and earlier not in self.done:
            self.run(earlier)
        self.lossml(name.replace("_", "-"), *(f"--set={change}" for change in given))
        self.done = self.done - {name} if changes else self.done | {name}
        return self.result("risk_tree_score" if name == "score" else job.logged_as)

    def runs(self):
        return self._read("runs", None).sort_values("finished_at")

    def result(self, job):
        """Of its last complete run, read without Spark or lossml."""
        last = self.runs().query("job == @job and status == 'complete'").iloc[-1]
        tables = {name: self._read(name, v) for name, v in json.loads(last["outputs"]).items()}
        return Result(json.loads(last["findings"]), tables)

    def _read(self, table, version):
        return DeltaTable(f"{self.tables}/{table}", version=version).to_pandas(engine="datafusion")


def remembered(run, folder):
    """`run`, with each result kept for later runs of pytest."""

    def recall(*arguments):
        if not (file := folder / " ".join(arguments)).exists():
            file.write_bytes(pickle.dumps(run(*arguments)))
        return pickle.loads(file.read_bytes())

    return recall


def _reads_from(job):
    if job.section == "score":
        return None if job.saved_model else job.model
    if job.section == "ultimate" or (isinstance(job, PricingJob) and not job.records):
        return "exposure"
    return None


def assert_same(found, expected, *only):
    """A model's figures are in its other tables. Times differ, and so do digests, by time zone."""
    left_out = {"exposure_digests", *(f"{kind}_model" for kind in MODELS)}
    assert only or found.tables.keys() == expected.tables.keys()
    for name in only or sorted(found.tables.keys() - left_out):
        own, other = _comparable(found.tables[name]), _comparable(expected.tables[name])
        pd.testing.assert_frame_equal(own, other, rtol=1e-6, obj=name)


def assert_refreshes_and_cleans(way, locally):
    for day in (30, 29, 28, 28):
        result = way.run("exposure", as_of := f"exposure.as_of=2024-12-{day}")
    assert result.findings["notes"][-1].startswith("Refreshed")
    way.lossml("clean", "--keep-days", 0)
    assert list(way.runs()["status"][-2:]) == ["skipped", "complete"]
    rebuilt = locally("exposure", as_of, "exposure.incremental=false")
    assert_same(way.result("exposure"), rebuilt, "exposure_records")


def _comparable(table):
    table = table.drop(columns=[name for name in table if name == "run_id" or "seconds" in name])
    if "metric" in table:
        table = table[~table["metric"].astype(str).str.contains("seconds")]
    texts = {name: own.map(repr) for name, own in table.select_dtypes(object).items()}
    table = table.assign(**texts)  # arrays do not sort
    order = sorted(table, key=lambda name: table[name].dtype.kind == "f")
    return table.loc[table.round(6).sort_values(order).index].reset_index(drop=True)
