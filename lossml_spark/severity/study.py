"""What every scenario of a sweep shares, laid out for the executors."""

import hashlib
from dataclasses import replace

from lossml_spark.core.versions import package_version
from lossml_spark.severity.claims import batch_count
from lossml_spark.severity.posteriors import simulate_posteriors
from lossml_spark.severity.reduction import Book, content_hash
from lossml_spark.severity.settings import SeveritySettings
from lossml_udfs.arrays import Floats
from lossml_udfs.severity.cells import TRAIN_PART, Outliers
from lossml_udfs.severity.family import FitError
from lossml_udfs.severity.scenarios import Study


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
    simulated = simulate_posteriors(book.claims, study, treatments, counts, settings.tolerance)
    return replace(study, simulated=simulated)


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
