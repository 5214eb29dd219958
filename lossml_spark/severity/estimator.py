"""The severity estimator: pre-process, sweep, choose, and only then look at the test data."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Summary, metric_rows, progress
from lossml_spark.core.settings import as_list
from lossml_spark.severity import results
from lossml_spark.severity.checkpoint import Checkpoint
from lossml_spark.severity.claims import read_claims
from lossml_spark.severity.model import Predictor, SeverityModel
from lossml_spark.severity.notes import check_test_claims, choice_notes, trend_note
from lossml_spark.severity.reduction import Book, reduce_claims
from lossml_spark.severity.search import check_size, choose, one_curve, search
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.severity.study import digest_of, lay_out_study
from lossml_spark.severity.sweep import Sweeper, predict
from lossml_spark.severity.universe import Universe, read_prior
from lossml_spark.sources.source import Input
from lossml_spark.warehouse.run import Run
from lossml_spark.warehouse.warehouse import Warehouse
from lossml_udfs.severity.cells import TEST_PART, Outliers
from lossml_udfs.severity.clustering import Clusterer
from lossml_udfs.severity.family import FitError
from lossml_udfs.severity.scenarios import ALL_FOLDS, Study
from lossml_udfs.severity.space import Balancer, Scale, standardise


class SeverityCurves(SeveritySettings):
    """Fits a curve to every segment of a universe, and groups them into a few clusters (MLAPE)."""

    def fit(
        self,
        claims: Input,
        universe: Input | Sequence[Input] | None = None,
        *,
        prior: Input | None = None,
        checkpoint: Warehouse | Run | None = None,
    ) -> SeverityModel:
        """Several tables in `universe` are crossed; with none, it is the claims' own segments.

        `prior` has a priori parameters by segment. `checkpoint` keeps finished scenarios.
        """
        check_size(self)
        for name in (*self.segments, *self.features):
            if name.lower() in results.own_columns(self.family):
                raise ConfigError(f"{name} is a column of the results: give yours another name.")
        tables = [] if universe is None else as_list(universe)
        with ExitStack() as cache:
            read = read_claims(claims, tables, self, cache)
            findings = read.screening.findings
            try:
                book = reduce_claims(read, self)
                given_prior = read_prior(prior, read.universe, book.family, findings)
                scales = [Scale.of(column) for _, column in read.universe.features.items()]
                points = standardise(read.universe.features, scales)
                study = lay_out_study(self, book, points, given_prior)
            except FitError as error:
                raise InputError(_NO_CURVE.format(read.name, error)) from None
            digest = digest_of(self, book, study) if checkpoint else ""

        balancer = Balancer(study.points, scales)
        saved = Checkpoint(checkpoint.store if checkpoint else None, digest)
        sweeper = Sweeper(book.claims.sparkSession, study, balancer, saved)
        search(sweeper, self)
        if cause := sweeper.scores[one_curve(self)].get("error"):
            raise InputError(_NO_CURVE.format(read.name, cause))
        choice = choose(sweeper.scores, self)

        progress("Fitting the chosen scenario")
        scenario, fold = choice.chosen, ALL_FOLDS if self.sweep.folds else 0
        regression, stretch = scenario.regression, balancer.stretch(scenario.regression.weights)
        training, probes = study.training(regression.outliers, fold, stretch)
        estimates = predict(book.claims.sparkSession, training, regression, probes)
        weights = book.family.claims(study.sums(regression.outliers, fold))
        clusterer = Clusterer(book.family, estimates, scenario.distance)
        curves = results.Curves(
            book.family, estimates, *study.cluster(clusterer, weights, scenario)
        )

        by_cluster, figures = _fit_by_split(book, study, curves, fold)
        figures["mlape", "train"] |= book.trend
        figures.setdefault(("mlape", "validation"), {})["evidence"] = choice.evidence
        findings.note(*trend_note(book.trend))
        findings.note(*choice_notes(choice, sweeper.resumed, estimates, self))
        if "test" in by_cluster["split"].to_numpy() and regression.method != "one_curve":
            check_test_claims(findings, figures["mlape", "test"])
        summary = Summary(
            SeverityModel.kind,
            metric_rows(figures),
            read.screening.rejects,
            findings,
            {"sweep": choice.table, "lift": by_cluster},
        )
        predictor = Predictor(scales, stretch, training, scenario, curves.centres)
        return self._model(read.universe, book, curves, predictor, summary)

    def _model(
        self,
        universe: Universe,
        book: Book,
        curves: results.Curves,
        predictor: Predictor,
        summary: Summary,
    ) -> SeverityModel:
        segments = results.segment_table(universe, curves, book.cells[Outliers()], self.confidence)
        settings = self.narrowed(SeveritySettings)
        return SeverityModel(
            settings, predictor, segments, results.cluster_table(segments, curves), summary
        )


_NO_CURVE = (
    "{} cannot be fitted: {}. Its claims may be too few or all alike, or their tail too heavy."
)


def _fit_by_split(
    book: Book, study: Study, curves: results.Curves, fold: int
) -> tuple[pd.DataFrame, dict[tuple[str, str], dict[str, float]]]:
    curve, prior = study.priors(study.sums(Outliers(), fold))
    train, validation = study.parts(fold)
    tables, figures = [], {}
    for split, parts in (("train", train), ("validation", validation), ("test", [TEST_PART])):
        cells = book.cells[Outliers()].among(parts)
        if np.size(cells.part):
            table, figures["mlape", split] = results.fit_by_cluster(curves, cells, curve, prior)
            table.insert(1, "split", split)
            tables.append(table)
    return pd.concat(tables, ignore_index=True), figures
