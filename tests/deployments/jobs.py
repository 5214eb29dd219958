"""Every job of the catalogue, run by the command and held against a local session's results."""

import pandas as pd

from deployments import sessions
from lossml_jobs.configuration import load
from lossml_jobs.job import PricingJob
from lossml_jobs.score import MODELS


def _reads_from(job):
    """The job whose tables this one reads, if any."""
    if job.section == "score":
        return job.model
    if job.section == "ultimate" or (isinstance(job, PricingJob) and not job.records):
        return "exposure"
    return None


class Deployment:
    """A session, with a configuration and a warehouse as that session names them."""

    def __init__(self, call, book, config, warehouse):
        self.call, self.book, self.config, self.warehouse = call, book, config, warehouse
        self.done = set()

    def lossml(self, *arguments):
        where = ["--config", self.config, "--warehouse", self.warehouse]
        assert self.call(sessions.lossml, *arguments, *where) == 0

    def run(self, name, *changes):
        """Give the job's entry in the log, and its tables."""
        # The demo may leave out a job that needs no settings.
        changes = [*changes, "report=false", *[f"{name}={{}}"] * (not load(self.book).job(name))]
        job = load(self.book, changes).job(name)
        if (earlier := _reads_from(job)) and earlier not in self.done:
            self.run(earlier)
        self.lossml(name.replace("_", "-"), *(f"--set={change}" for change in changes))
        self.done.add(name)
        return self.call(sessions.last_run, self.warehouse, job.logged_as)


def assert_same(found, expected, *only):
    """Of two runs. A model's figures are in its other tables, and times differ."""
    (_, tables), (_, others) = found, expected
    assert only or tables.keys() == others.keys()
    for name in only or tables.keys() - {f"{kind}_model" for kind in MODELS}:
        own, other = _comparable(tables[name]), _comparable(others[name])
        pd.testing.assert_frame_equal(own, other, rtol=1e-6, check_dtype=False, obj=name)


def _comparable(table):
    table = table.drop(columns=[c for c in table if c == "run_id" or "seconds" in c])
    if "metric" in table:
        table = table[~table["metric"].str.contains("seconds")]
    table = table.apply(lambda own: own.map(_as_text) if own.dtype == object else own)
    exact = [name for name in table if table[name].dtype.kind != "f"]
    order = [*exact, *(name for name in table if name not in exact)]
    return table.loc[table.round(6).sort_values(order).index].reset_index(drop=True)


def _as_text(value):
    """Arrays come as lists or as NumPy's, and bytes in two kinds, by the session."""
    return str(list(value) if pd.api.types.is_list_like(value) else value)
