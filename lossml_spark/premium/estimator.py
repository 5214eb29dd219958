"""The premium comparison: profile, tune, test, choose by mini-max, and refit the choice."""

from contextlib import ExitStack
from typing import Any

import pandas as pd

from lossml_spark.core.extras import require_extra
from lossml_spark.core.findings import Findings, Summary, metric_rows, progress
from lossml_spark.premium.book import Book, read_book
from lossml_spark.premium.distributed import SAMPLE_ROWS, Distributed, check_distributable
from lossml_spark.premium.model import PremiumModel
from lossml_spark.premium.on_workers import OnWorkers, Tables, rows_that_fit
from lossml_spark.premium.relativities import note_credibility, scales_of, tabulate
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.premium.verdict import Verdict
from lossml_spark.sources.source import Input
from lossml_udfs.premium.assessment import CONSTANT
from lossml_udfs.premium.linear import Glm
from lossml_udfs.premium.model import Constant, Task
from lossml_udfs.premium.study import KINDS, MODELS


class PremiumComparison(PremiumSettings):
    """Compares pure premium models on held-out data, and fits the best of them to all of it."""

    def fit(self, records: Input, claims: Input | None = None) -> PremiumModel:
        """`records` carry exposure. Their losses are on the same rows, or else in `claims`."""
        require_extra("premium", [p for name in self.models for p in MODELS[name].packages])
        with ExitStack() as cache:
            book = read_book(records, claims, self, cache)
            return compare(self, book, *self._trainer(book, cache))

    def _trainer(self, book: Book, cache: ExitStack) -> tuple[OnWorkers, Book]:
        """With the rows that it trains on."""
        most = self.max_worker_rows
        if book.rows > most and self.too_big == "distribute":
            check_distributable(book, self)
            book.findings.note(f"Trained across executors, on all {book.rows:,} rows.")
            return Distributed(book.for_workers(min(most, SAMPLE_ROWS), cache), book, self), book
        others = len(self.competitors) + bool(self.columns.tariff) + bool(self.columns.offset)
        room, remedy = rows_that_fit(len(book.inputs), others), ""
        if room < most and "max_worker_rows" not in self.model_fields_set:
            most = room
            remedy = " More would take over 1 GB in a worker: if it has that, set max_worker_rows."
        if book.rows > most:
            book.findings.note(
                f"Trained and tested on a sample of about {most:,} of the {book.rows:,} rows."
                + remedy
            )
        return OnWorkers(book.for_workers(most, cache), self), book.sampled(most)


def compare(
    settings: PremiumSettings, book: Book, trainer: OnWorkers, trained_on: Book
) -> PremiumModel:
    """The comparison itself, wherever the `trainer` does its fits."""
    scales = scales_of(book, settings.base_levels)
    profile = trainer.profile()
    peaks = profile[profile["chosen"]]
    fits, trials = trainer.tune(
        [Task(p.power, settings.seed, p.repeat) for p in peaks.itertuples()]
    )
    repeats = trainer.test(fits)
    matrix, scores = averaged(repeats)
    verdict = Verdict(settings, matrix, scores)
    name, findings = verdict.name, book.findings

    states: dict[str, dict[str, Any]] = {CONSTANT: Constant(1.0).to_dict()}
    relativities = {}
    for fit in (fit for fit in fits if fit.task.repeat == 0):
        kind = MODELS[fit.model]
        if fit.model == name or issubclass(kind, Glm):
            progress(f"Fitting {fit.model} to all the data")
            states[fit.model] = trainer.final(fit)
        if issubclass(kind, Glm):
            relativities[fit.model] = tabulate(
                trained_on, scales, fit, kind.from_dict(states[fit.model])
            )
    rebase = book.off_balance(lambda: KINDS[name].from_dict(states[name]))
    if name != CONSTANT:
        findings.note(
            f"Fitted to all the data, {name} is multiplied by {rebase:.3f} to match the losses."
        )
    if name in relativities:
        relativities[name] = relativities[name].rebased(rebase)

    figures = {(model, "test"): row.dropna().to_dict() for model, row in verdict.scores.iterrows()}
    tweedie = peaks[["power", "dispersion"]].mean().to_dict()
    figures["tweedie", "train"] = tweedie | {"rows": book.rows}
    tables = repeats[0] | {"gini": matrix, "profile": profile, "tuning": trials}
    del tables["scores"]
    if relativities:
        each = pd.concat({model: own.table for model, own in relativities.items()}, names=["model"])
        tables["relativities"] = each.reset_index("model").reset_index(drop=True)
    verdict.tell(findings)
    _tell(findings, tweedie, tables)
    return PremiumModel(
        settings.narrowed(PremiumSettings),
        book.inputs,
        name,
        states[name],
        rebase,
        book.basis,
        Summary(PremiumModel.kind, metric_rows(figures), book.rejects, findings, tables),
        relativities.get(name),
    )


def averaged(repeats: list[Tables]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Repeats share their data, so averaging them does not shrink a standard error."""
    pairs = (
        pd.concat([r["gini"] for r in repeats]).groupby(["base", "competing"], sort=False).mean()
    )
    scores = pd.concat([r["scores"] for r in repeats]).groupby("model", sort=False).mean()
    matrix = pairs.drop(CONSTANT, errors="ignore").reset_index()
    return matrix, scores.assign(gini=pairs.loc[CONSTANT, "gini"])


def _tell(findings: Findings, tweedie: dict[str, float], tables: Tables) -> None:
    findings.note(f"Tweedie power {tweedie['power']:.3f}, dispersion {tweedie['dispersion']:,.4g}.")
    if "relativities" in tables:
        note_credibility(findings, tables["relativities"])
    if "importance" in tables:
        for booster, ranked in tables["importance"].groupby("model", sort=False):
            findings.note(
                f"Most important to {booster}, by SHAP: {', '.join(ranked['feature'][:3])}."
            )
