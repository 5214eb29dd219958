"""The severity estimator: sweep, choose, test, refit on every claim, and price the clusters."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings, Summary, metric_rows, progress
from lossml_spark.core.settings import as_list
from lossml_spark.severity import checks, costs, notes, results
from lossml_spark.severity.checkpoint import Checkpoint
from lossml_spark.severity.claims import Claims, read_claims
from lossml_spark.severity.fitted import fit_scenario, with_intervals
from lossml_spark.severity.model import SeverityModel
from lossml_spark.severity.predictor import Predictor
from lossml_spark.severity.pricing import price
from lossml_spark.severity.reduction import Book, reduce_claims
from lossml_spark.severity.search import Choice, check_size, choose, one_curve, search
from lossml_spark.severity.settings import SeveritySettings
from lossml_spark.severity.study import digest_of, lay_out_study, weights_to_try, with_every_claim
from lossml_spark.severity.sweep import Sweeper
from lossml_spark.severity.universe import read_prior
from lossml_spark.sources.source import Input
from lossml_spark.warehouse.run import Run
from lossml_spark.warehouse.warehouse import Warehouse
from lossml_udfs.severity.cells import TEST_PART, Outliers
from lossml_udfs.severity.family import FitError
from lossml_udfs.severity.scenarios import ALL_FOLDS, EVERY_CLAIM, Study
from lossml_udfs.severity.space import Balancer, Scale, standardise

_NO_CURVE = "{} cannot be fitted: {}. Its claims may be too few or all alike."


class SeverityCurves(SeveritySettings):
    """Groups a universe of segments into a few clusters (MLAPE), and prices limits for each."""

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
                notes.check_trend(findings, book.trend)
                given_prior = read_prior(prior, read.universe, book.family, findings)
                scales = [Scale.of(column) for _, column in read.universe.features.items()]
                points = standardise(read.universe.features, scales)
                study = lay_out_study(self, book, points, given_prior)
                balancer = Balancer(points, scales)
                choice = self._sweep(book, study, balancer, checkpoint, findings)
                return self._model(read, book, study, scales, balancer, choice)
            except FitError as error:
                raise InputError(_NO_CURVE.format(read.name, error)) from None

    def _sweep(
        self,
        book: Book,
        study: Study,
        balancer: Balancer,
        checkpoint: Warehouse | Run | None,
        findings: Findings,
    ) -> Choice:
        digest = digest_of(self, book, study) if checkpoint else ""
        saved = Checkpoint(checkpoint.store if checkpoint else None, digest)
        sweeper = Sweeper(book.claims.sparkSession, study, balancer, saved)
        search(sweeper, self, weights_to_try(self, book, study, balancer, findings))
        if cause := sweeper.scores[one_curve(self)].get("error"):
            raise FitError(cause)
        choice = choose(sweeper.scores, self)
        findings.note(*notes.choice_notes(choice, sweeper.resumed, len(study.points), self))
        return choice

    def _model(
        self,
        read: Claims,
        book: Book,
        study: Study,
        scales: list[Scale],
        balancer: Balancer,
        choice: Choice,
    ) -> SeverityModel:
        progress("Testing the chosen scenario")
        spark, findings, scenario = book.claims.sparkSession, read.screening.findings, choice.chosen
        stretch, fold = (
            balancer.stretch(scenario.regression.weights),
            ALL_FOLDS if self.sweep.folds else 0,
        )
        published = tested = fit_scenario(spark, study, scenario, stretch, fold)
        by_cluster, figures = _fit_by_split(book, study, tested.curves, fold)
        figures["mlape", "train"] |= book.trend
        figures.setdefault(("mlape", "validation"), {})["evidence"] = choice.evidence
        if ("mlape", "test") in figures:
            notes.check_test_claims(findings, figures["mlape", "test"], scenario)
        if self.refit:
            progress("Refitting on every claim")
            whole = with_every_claim(self, book, study, scenario.regression)
            published = fit_scenario(spark, whole, scenario, stretch, EVERY_CLAIM)

        curves = with_intervals(spark, published, scenario, self.confidence)
        findings.note(*notes.guard_notes(curves.estimates, scenario))
        segments = results.segment_table(
            read.universe, curves, book.cells[Outliers()], self.confidence
        )
        predictor = Predictor(
            scales, stretch, published.training, scenario, curves.centres, self.confidence
        )
        model = SeverityModel(
            self.narrowed(SeveritySettings),
            predictor,
            segments,
            results.cluster_table(segments, curves),
            open_claims=read.open_claims,
        )
        tables = {"sweep": choice.table, "lift": by_cluster}
        if self.family != "poisson":
            priced = price(book.claims, tested, published, self)
            model.prices, figures["pricing", "test"] = priced.prices, priced.test
            tables["candidates"] = priced.candidates
            tables["survival"] = costs.survival_table(priced.prices, curves.centres)
            checks.check_curves(findings, priced.prices, *model.limits_and_base(), self)
            checks.note_test(findings, priced.test)
        metrics, rejects = metric_rows(figures), read.screening.rejects
        model.fit_summary = Summary(SeverityModel.kind, metrics, rejects, findings, tables)
        return model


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
