"""Venter's fits, with triangles × distributions spread over executors."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from lossml_spark.core.fan_out import fan_out, in_waves, task_slots
from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import counted
from lossml_spark.core.session import get_spark
from lossml_spark.experience.triangles.periods import Grid
from lossml_spark.experience.triangles.triangles import Key
from lossml_spark.reserving.triangles.settings import TriangleSettings
from lossml_udfs.triangles.reserve import Fitted, fit
from lossml_udfs.triangles.triangle import Triangle

_FITS_A_SLOT = 40  # in one wave


def fit_venter(
    triangles: Mapping[Key, Triangle], grid: Grid, settings: TriangleSettings
) -> dict[Key, dict[str, Fitted]]:
    """A worker keeps what it has compiled, so fits of one shape go together."""
    spark, as_of = get_spark(), grid.newest_origin
    method = settings.fitting(grid.periods.months / 12)
    by_shape = sorted(triangles, key=lambda key: triangles[key].as_of(as_of).values.shape)
    wanted = [(key, name) for name in dict.fromkeys(settings.distributions) for key in by_shape]
    units = [(triangles[key], as_of, name, method) for key, name in wanted]
    slots = task_slots(spark)
    run = partial(fan_out, spark, work=lambda unit: fit(*unit), most_tasks=16 * slots)
    done: list[Fitted] = []
    progress(f"Fitting: {counted(len(units), 'fit')}")
    for finished in in_waves(units, _FITS_A_SLOT * slots, run):
        done += finished
        progress(f"Fitting: {len(done):,} of {counted(len(units), 'fit')}")
    fits = defaultdict[Key, dict[str, Fitted]](dict)
    for (key, name), fitted in zip(wanted, done, strict=True):
        fits[key][name] = fitted
    return fits
