"""Finished scenarios, saved as a sweep goes, so that none is computed twice."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from typing import Any

import pandas as pd
from pyspark.sql import functions as F

from lossml_spark.warehouse.store import PROGRESS, TableStore
from lossml_udfs.severity.scenarios import Scenario

Score = dict[str, Any]


class Checkpoint:
    """`study` is a digest of the data and of every setting but the grid."""

    def __init__(self, store: TableStore | None, study: str) -> None:
        self._store, self._study = store, study
        self._saved: dict[str, str] = {}
        if store and store.stamp(PROGRESS):
            table = store.read(PROGRESS)
            rows = table.where(F.col("study") == study).select("scenario", "score").collect()
            self._saved = {row["scenario"]: row["score"] for row in rows}

    def finished(self, scenarios: Iterable[Scenario]) -> dict[Scenario, Score]:
        found = ((scenario, self._saved.get(_key(scenario))) for scenario in scenarios)
        return {scenario: json.loads(score) for scenario, score in found if score}

    def save(self, scores: Mapping[Scenario, Score]) -> None:
        """A failure is not saved, so the next run tries it again."""
        rows = [
            (self._study, _key(s), json.dumps(v)) for s, v in scores.items() if "error" not in v
        ]
        if self._store and rows:
            table = pd.DataFrame(rows, columns=["study", "scenario", "score"])
            # A new study replaces the last, or nightly runs would add to the table for ever.
            self._store.write(PROGRESS, table, "append" if self._saved else "overwrite")
            self._saved |= {scenario: score for _, scenario, score in rows}


def _key(scenario: Scenario) -> str:
    return json.dumps(astuple(scenario))
