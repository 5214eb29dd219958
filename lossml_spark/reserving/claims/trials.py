"""Cross-validation on executors: ages × subsets of modifiers × folds."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import combinations

import pandas as pd
from pyspark.sql import DataFrame

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.fan_out import fan_out, in_waves, share, task_slots
from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import counted
from lossml_spark.reserving.claims.histories import Book
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_udfs.claims import study
from lossml_udfs.claims.histories import Histories

_TRIALS_A_SLOT = 300  # in one wave


def on_one_worker(
    book: Book,
    settings: ClaimSettings,
    purpose: str,
    cache: ExitStack,
    *,
    whole_future: bool = False,
) -> DataFrame:
    """The claims themselves, as the one value that `fan_out` shares."""
    if book.claims > settings.max_worker_rows:
        raise ConfigError(
            f"{purpose} needs all {book.claims:,} claims on each worker, and max_worker_rows is "
            f"{settings.max_worker_rows:,}: raise it, or take a sample with where."
        )
    encodings = book.encodings

    def pack(rows: pd.DataFrame) -> Histories:
        return Histories.of(rows.sort_values("claim_id"), encodings, whole_future)

    return share(book.frame.drop("later"), pack, cache)


def subsets(settings: ClaimSettings) -> list[tuple[int, ...]]:
    """The sets of modifiers to try, smallest first, as places among the features."""
    places = range(len(settings.features))
    if settings.modifiers == "search":
        return [subset for size in places for subset in combinations(places, size + 1)]
    return [tuple(i for i in places if settings.features[i] in settings.modifiers)]


def cross_validate(
    claims: DataFrame,
    models: Sequence[tuple[str, tuple[int, ...]]],
    ages: Sequence[int],
    settings: ClaimSettings,
    year: int | None = None,
) -> pd.DataFrame:
    """A row for each model, set of modifiers and age, with the means over its test claims.

    With a `year` there is one fold: that origin's claims, predicted from those before it.
    """
    trials = [
        study.Trial(*model, age, fold, year)
        for model in models
        for age in ages
        for fold in range(study.FOLDS if year is None else 1)
    ]
    spark, rules = claims.sparkSession, settings.rules
    slots = task_slots(spark)

    def run(wave: Sequence[study.Trial]) -> list[dict[str, float]]:
        work = partial(study.run, rules=rules)
        return fan_out(spark, wave, work, shared=claims, most_tasks=4 * slots)

    sums: list[dict[str, float]] = []
    progress(f"Cross-validating: {counted(len(trials), 'fit')}")
    for finished in in_waves(trials, _TRIALS_A_SLOT * slots, run):
        sums += finished
        progress(f"Cross-validating: {len(sums):,} of {counted(len(trials), 'fit')}")
    keys = pd.DataFrame(
        [(t.model, t.modifiers, t.age) for t in trials], columns=["model", "modifiers", "age"]
    )
    return over_folds(keys.join(pd.DataFrame(sums)))


def over_folds(folds: pd.DataFrame) -> pd.DataFrame:
    """Means from each fold's sums. One fold's error in the mean does not offset another's."""
    folds = folds.assign(mean_reserve_error=(folds["mean_predicted"] - folds["mean_actual"]).abs())
    table = folds.groupby(["model", "modifiers", "age"], sort=False, as_index=False).sum()
    means = ["mse", "mae", "mean_actual", "mean_predicted", "mean_reserve_error"]
    return table.assign(**table[means].div(table["claims"], axis=0))


def best_subset(table: pd.DataFrame) -> tuple[int, ...]:
    """The lowest MSE summed over ages; of equals, the smallest."""
    totals = table[table["model"] == study.BOOSTER].groupby("modifiers", sort=False)["mse"].sum()
    return totals.index[(totals <= totals.min() * (1 + 1e-9)).argmax()]


def named(table: pd.DataFrame, settings: ClaimSettings) -> pd.DataFrame:
    names = [", ".join(settings.features[i] for i in subset) for subset in table["modifiers"]]
    return table.assign(
        modifiers=pd.Series(names, table.index).where(table["model"] == study.BOOSTER)
    )
