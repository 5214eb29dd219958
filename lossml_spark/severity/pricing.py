"""Choose the curves that price the clusters: test them, and then refit them on every claim."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import progress
from lossml_spark.severity.fitted import Fitted
from lossml_spark.severity.settings import SeveritySettings
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing import choice
from lossml_udfs.severity.pricing.bands import Bands
from lossml_udfs.severity.pricing.prices import Prices
from lossml_udfs.severity.pricing.sample import POINT_KEYS, POINT_SCHEMA, TEST_FOLD, Sample, tally
from lossml_udfs.threads import task_cores


@dataclass(frozen=True)
class Priced:
    """`test` has the figures of the curves that had not seen the test claims."""

    prices: Prices
    candidates: pd.DataFrame
    test: dict[str, float]


def price(
    claims: DataFrame, tested: Fitted, published: Fitted, settings: SeveritySettings
) -> Priced:
    progress("Choosing the curves that price the clusters")
    labels = [tested.curves.label, published.curves.label]
    sums = [F.sum("count"), F.sum("total"), F.min("least"), F.max("most")]
    points = (
        claims.mapInPandas(partial(tally, labels=labels), POINT_SCHEMA)
        .groupBy(*POINT_KEYS)
        .agg(*sums)
    )
    points = points.toDF(*POINT_KEYS, "count", "total", "least", "most").toPandas()
    before, after = (points[points["grouping"] == number] for number in range(2))
    is_test = before["fold"] == TEST_FOLD
    with task_cores(1):
        selection = _select(before[~is_test], tested, settings)
        held_out = choice.samples_of(before[is_test], len(tested.curves.centres))
        test = _test(selection.prices, tested.curves.centres, held_out)
        if settings.refit:
            selection = _select(after, published, settings)
    prices = selection.prices if settings.conditional else choice.grounded(selection.prices)
    return Priced(prices, _candidates(selection), test)


def _select(points: pd.DataFrame, fitted: Fitted, settings: SeveritySettings) -> choice.Selection:
    centres = fitted.curves.centres
    selection = choice.select(points, centres, fitted.training.curve, settings.curve)
    if settings.curve != "lognormal":
        return selection
    # The monograph's own: the clusters' centres, with the errors of lognormals fitted to them.
    lognormals = selection.candidates[0]
    fits = Prices(lognormals.clusters, lognormals.book, selection.prices.samples)
    return replace(selection, prices=fits.with_lognormals(centres), chosen=0 * selection.chosen)


def _test(prices: Prices, centres: Floats, held_out: list[Sample]) -> dict[str, float]:
    """The priced curves and the monograph's lognormals, against claims that neither has seen."""
    book, floor = Sample.joined(held_out), prices.condition
    if not book.reaching(floor):
        return {}
    edges, limits = choice.band_edges(book, floor), choice.benchmark_limits(prices.book, floor)
    limits = limits[book.reaching(limits) > 0]
    bands, figures = [Bands.of(sample, edges) for sample in held_out], {}
    for name, own in (("priced", prices), ("lognormal", prices.with_lognormals(centres))):
        figures[f"{name}_band_nll"] = sum(map(Bands.nll, bands, own.curves))
        if len(limits) > 1:
            own = replace(own, samples=held_out)
            ratio = own.observed(None, limits).values / own.limited_mean(None, limits)
            figures[f"{name}_factor_error"] = np.abs(ratio[0] / ratio[1:] - 1).mean()
    return figures


def _candidates(selection: choice.Selection) -> pd.DataFrame:
    rows = [
        {
            "cluster": cluster + 1,
            "curve": fits.book.name,
            "tail_from": fits.book.pieces[1].start if fits.book.pieces[1:] else np.nan,
            "validation_nll": nll[number] - nll[0],
            "chosen": number == chosen,
        }
        for cluster, (nll, chosen) in enumerate(zip(selection.nll.T, selection.chosen, strict=True))
        for number, fits in enumerate(selection.candidates)
    ]
    return pd.DataFrame(rows)
