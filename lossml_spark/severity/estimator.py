"""The severity estimator: pre-process, sweep, choose, and only then look at the test data."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from lossml_spark.errors import ConfigError, InputError
from lossml_spark.settings import as_list
from lossml_spark.severity import results
from lossml_spark.severity.checkpoint import Checkpoint
from lossml_spark.severity.claims import batch_count, read_claims
from lossml_spark.severity.model import Predictor, SeverityModel
from lossml_spark.severity.notes import choice_notes, trend_note
from lossml_spark.severity.posteriors import simulate_posteriors
from lossml_spark.severity.reduction import Book, content_hash, reduce_claims
from lossml_spark.severity.search import check_size, choose, one_curve, search
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.severity.sweep import Sweeper, predict
from lossml_spark.severity.universe import Universe, read_prior
from lossml_spark.sources.source import Input
from lossml_spark.summary import Summary, metric_rows, progress
from lossml_spark.versions import package_version
from lossml_spark.warehouse.warehouse import Warehouse
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.cells import TEST_PART, TRAIN_PART, Outliers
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
        checkpoint: Warehouse | None = None,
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
            try:
                book = reduce_claims(read, self)
                given_prior, prior_notes = read_prior(prior, read.universe, book.family)
                scales = [Scale.of(column) for _, column in read.universe.features.items()]
                study = self._study(book, standardise(read.universe.features, scales), given_prior)
            except FitError as error:
                raise InputError(_NO_CURVE.format(read.name, error)) from None
            digest = self._digest(book, study) if checkpoint else ""

        balancer = Balancer(study.points, scales)
        sweeper = Sweeper(book.claims.sparkSession, study, balancer, Checkpoint(checkpoint, digest))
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
        notes = [*read.screening.notes, *prior_notes, *trend_note(book.trend)]
        notes += choice_notes(choice, sweeper.resumed, estimates, figures, self)
        summary = Summary(
            metric_rows(figures),
            read.screening.rejects,
            notes,
            {"sweep": choice.table, "lift": by_cluster},
        )
        predictor = Predictor(scales, stretch, training, scenario, curves.centres)
        return self._model(read.universe, book, curves, predictor, summary)

    def _study(self, book: Book, points: Floats, prior: Floats) -> Study:
        batches = batch_count(self)
        cells = {t: c.among(range(TRAIN_PART, batches + 1)) for t, c in book.cells.items()}
        if not (cells[Outliers()].part > TRAIN_PART).any():
            raise FitError("no claim falls in the validation split")
        study = Study(
            book.family,
            points,
            cells,
            prior,
            batches,
            self.sweep.folds or 1,
            self.min_effective_claims,
            self.sweep.restarts,
            self.seed,
        )
        grids = [grid for grid in (self.sweep.kernel, self.sweep.rvm) if grid]
        counts = sorted({float(count) for grid in grids for count in grid.prior_claims})
        if self.update == "maximum" or not counts:
            return study
        treatments = list(dict.fromkeys(rule._treatment for rule in self.sweep.outliers))
        simulated = simulate_posteriors(book.claims, study, treatments, counts, self.tolerance)
        return replace(study, simulated=simulated)

    def _digest(self, book: Book, study: Study) -> str:
        """Changes with anything but a scenario's own settings that could change its score."""
        settings = self.model_dump(include={"features", "family", "update", "tolerance"})
        sizes = (study.batches, study.folds, study.min_effective_claims, study.restarts, study.seed)
        digest = hashlib.sha256(repr((package_version(), settings, sizes)).encode())
        for part in (
            content_hash(book.claims).encode(),
            study.points.tobytes(),
            study.prior.tobytes(),
        ):
            digest.update(part)
        return digest.hexdigest()[:32]

    def _model(
        self,
        universe: Universe,
        book: Book,
        curves: results.Curves,
        predictor: Predictor,
        summary: Summary,
    ) -> SeverityModel:
        segments = results.segment_table(universe, curves, book.cells[Outliers()], self.confidence)
        settings = SeveritySettings(**self.model_dump(include=set(SeveritySettings.model_fields)))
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
