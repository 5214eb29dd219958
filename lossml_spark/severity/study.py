"""What every scenario of a sweep shares, laid out for the executors."""

import hashlib
from dataclasses import replace

from pyspark.sql import functions as F

from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.formatting import listing
from lossml_spark.core.versions import package_version
from lossml_spark.severity.claims import batch_count
from lossml_spark.severity.posteriors import simulate_posteriors
from lossml_spark.severity.reduction import Book, cells_of, content_hash
from lossml_spark.severity.settings import SeveritySettings
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.cells import TRAIN_PART, Outliers
from lossml_udfs.severity.family import FitError
from lossml_udfs.severity.scenarios import ALL_FOLDS, EVERY_CLAIM, Regression, Study
from lossml_udfs.severity.space import Balancer
from lossml_udfs.severity.weights import learn_weights
from lossml_udfs.threads import task_cores


def lay_out_study(settings: SeveritySettings, book: Book, points: Floats, prior: Floats) -> Study:
    batches = batch_count(settings)
    cells = {t: c.among(range(TRAIN_PART, batches + 1)) for t, c in book.cells.items()}
    if not (cells[Outliers()].part > TRAIN_PART).any():
        raise FitError("no claim falls in the validation split")
    study = Study(
        book.family,
        points,
        cells,
        prior,
        batches,
        settings.sweep.folds or 1,
        settings.min_effective_claims,
        settings.sweep.restarts,
        settings.seed,
    )
    grids = [grid for grid in (settings.sweep.kernel, settings.sweep.rvm) if grid]
    counts = sorted({float(count) for grid in grids for count in grid.prior_claims})
    if settings.update == "maximum" or not counts:
        return study
    treatments = list(dict.fromkeys(rule.treatment for rule in settings.sweep.outliers))
    folds = [0] if study.folds == 1 else [*range(study.folds), ALL_FOLDS]
    simulated = simulate_posteriors(
        book.claims, study, treatments, counts, settings.tolerance, folds
    )
    return replace(study, simulated=simulated)


def with_every_claim(
    settings: SeveritySettings, book: Book, study: Study, chosen: Regression
) -> Study:
    """For the refit, once the test is over."""
    whole = replace(study, cells=book.cells, simulated={})
    if not (study.simulated and chosen.prior_claims):
        return whole
    own = [chosen.outliers], [chosen.prior_claims], settings.tolerance, [EVERY_CLAIM]
    return replace(whole, simulated=simulate_posteriors(book.claims, whole, *own))


def weights_to_try(
    settings: SeveritySettings, book: Book, study: Study, balancer: Balancer, findings: Findings
) -> list[tuple[float, ...]]:
    """Those given, or else those learned inside the training claims: validation stays unspoiled."""
    names = settings.features
    if given := settings.sweep.weights:
        return [tuple(float(weights.get(name, 0)) for name in names) for weights in given]
    if len(names) == 1:
        return [(1.0,)]
    progress("Learning the features' weights")
    training = book.claims.where(F.col("part").isin(study.parts(ALL_FOLDS)[0]))
    by_fold = cells_of(training.withColumn("part", F.col("fold")), book.family, [Outliers()])
    curve = study.priors(study.sums(Outliers(), ALL_FOLDS))[0]
    with task_cores(1):
        learned = learn_weights(
            book.family, by_fold[Outliers()], curve, study.points, balancer.feature
        )
    if learned is None:
        findings.note("No feature helped on held-out claims by itself, so all have equal weight.")
        return [(1.0,) * len(names)]
    weights = listing(f"{name} {weight:g}" for name, weight in zip(names, learned, strict=True))
    findings.note(f"The features' weights, learned from held-out claims, are {weights}.")
    return [learned]


def digest_of(settings: SeveritySettings, book: Book, study: Study) -> str:
    """Changes with anything but a scenario's own settings that could change its score."""
    chosen = settings.model_dump(include={"features", "family", "update", "tolerance"})
    sizes = (study.batches, study.folds, study.min_effective_claims, study.restarts, study.seed)
    digest = hashlib.sha256(repr((package_version(), chosen, sizes)).encode())
    for part in (
        content_hash(book.claims).encode(),
        study.points.tobytes(),
        study.prior.tobytes(),
    ):
        digest.update(part)
    return digest.hexdigest()[:32]
