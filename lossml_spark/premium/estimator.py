"""The premium comparison: profile, tune, test, choose by mini-max, and refit the choice."""

from contextlib import ExitStack

import pandas as pd

from lossml_spark.core.extras import require_extra
from lossml_spark.core.findings import Findings, Summary, metric_rows, progress
from lossml_spark.premium.book import Book, read_book
from lossml_spark.premium.distributed import SAMPLE_ROWS, Distributed, check_distributable
from lossml_spark.premium.model import PremiumModel
from lossml_spark.premium.on_workers import OnWorkers, Tables
from lossml_spark.premium.settings import PremiumSettings
from lossml_spark.sources.source import Input
from lossml_udfs.premium.assessment import CONSTANT, TARIFF, mini_max
from lossml_udfs.premium.model import Task
from lossml_udfs.premium.study import MODELS


class PremiumComparison(PremiumSettings):
    """Compares pure premium models on held-out data, and fits the best of them to all of it."""

    def fit(self, records: Input, claims: Input | None = None) -> PremiumModel:
        """`records` carry exposure. Their losses are on the same rows, or else in `claims`."""
        require_extra(
            "premium", ["glum", *(p for name in self.models for p in MODELS[name].packages)]
        )
        with ExitStack() as cache:
            book = read_book(records, claims, self, cache)
            return compare(self, book, self._trainer(book, cache))

    def _trainer(self, book: Book, cache: ExitStack) -> OnWorkers:
        most = self.max_worker_rows
        if book.rows > most and self.too_big == "distribute":
            check_distributable(book, self)
            book.findings.note(f"Trained across executors, on all {book.rows:,} rows.")
            return Distributed(book.for_workers(min(most, SAMPLE_ROWS), cache), book, self)
        if book.rows > most:
            book.findings.note(
                f"Trained and tested on a sample of about {most:,} of the {book.rows:,} rows."
            )
        return OnWorkers(book.for_workers(most, cache), self)


def compare(settings: PremiumSettings, book: Book, trainer: OnWorkers) -> PremiumModel:
    """The comparison itself, wherever the `trainer` does its fits."""
    profile = trainer.profile()
    peaks = profile[profile["chosen"]]
    fits, trials = trainer.tune(
        [Task(p.power, settings.seed, p.repeat) for p in peaks.itertuples()]
    )
    repeats = trainer.test(fits)
    matrix, scores = _averaged(repeats)
    worst = mini_max(matrix)
    name = next((name for name in worst.index if name != TARIFF), settings.models[0])
    progress(f"Fitting {name} to all the data")
    state = trainer.final(next(fit for fit in fits if fit.model == name))
    rebase = book.off_balance(lambda: MODELS[name].from_dict(state))
    book.findings.note(
        f"Fitted to all the data, {name} is multiplied by {rebase:.3f} to match the losses."
    )

    scores = scores.assign(largest_gini=worst, chosen=1.0 * (scores.index == name))
    figures = {(model, "test"): row.dropna().to_dict() for model, row in scores.iterrows()}
    figures["tweedie", "train"] = peaks[["power", "dispersion"]].mean().to_dict() | {
        "rows": book.rows
    }
    tables = repeats[0] | {"gini": matrix, "profile": profile, "tuning": trials}
    del tables["scores"]
    _tell(book.findings, name, scores, figures["tweedie", "train"], tables)
    return PremiumModel(
        settings.narrowed(PremiumSettings),
        book.inputs,
        name,
        state,
        rebase,
        book.basis,
        Summary(PremiumModel.kind, metric_rows(figures), book.rejects, book.findings, tables),
    )


def _averaged(repeats: list[Tables]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Repeats share their data, so averaging them does not shrink a standard error."""
    pairs = (
        pd.concat([r["gini"] for r in repeats]).groupby(["base", "competing"], sort=False).mean()
    )
    scores = pd.concat([r["scores"] for r in repeats]).groupby("model", sort=False).mean()
    matrix = pairs.drop(CONSTANT, errors="ignore").reset_index()
    return matrix, scores.assign(gini=pairs.loc[CONSTANT, "gini"])


def _tell(
    findings: Findings, name: str, scores: pd.DataFrame, tweedie: dict[str, float], tables: Tables
) -> None:
    findings.note(f"Tweedie power {tweedie['power']:.3f}, dispersion {tweedie['dispersion']:,.4g}.")
    rivals = tables["gini"][tables["gini"]["base"] == name]
    if len(rivals):
        rival = rivals.loc[rivals["gini"].idxmax()]
        findings.note(
            f"The most that a rival gains over {name} is {rival['competing']}'s Gini of "
            f"{rival['gini']:.3f}, with a standard error of {rival['standard_error']:.3f}."
        )
    if TARIFF in scores.index and scores["largest_gini"].idxmin() == TARIFF:
        findings.warn(
            "tariff",
            scores["largest_gini"][TARIFF],
            "The current tariff stands up better than any of the models. Keep it, or add the "
            "features that it uses.",
        )
    least, deviance = scores["deviance"].idxmin(), scores["deviance"]
    findings.check(
        "test_deviance",
        deviance[name] / deviance[CONSTANT],
        f"By test deviance {least} is best.",
        warn=deviance[name] > deviance[CONSTANT],
        advice=f"{name} does worse than one flat rate, so its differences in price are probably "
        "noise: use fewer features, or more data.",
        tell=least != name,
    )
    if abs((balance := scores["balance"][name]) - 1) > 0.05:
        findings.note(f"On test data {name} charges {balance:.0%} of the losses, before that.")
    if "importance" in tables:
        for booster, ranked in tables["importance"].groupby("model", sort=False):
            findings.note(
                f"Most important to {booster}, by SHAP: {', '.join(ranked['feature'][:3])}."
            )
