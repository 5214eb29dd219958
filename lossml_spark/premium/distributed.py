"""Train on a book too big for one worker, with xgboost.spark and MLlib's Tweedie GLM.

The power and the settings are tuned on a sample. The fits, XGBoost's early stopping and every test
figure use all the rows. Both learners give the same kinds of model as a single worker does.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.fan_out import sure_slots
from lossml_spark.core.findings import progress
from lossml_spark.core.frames import cached, is_connect
from lossml_spark.core.session import is_local, setting
from lossml_spark.premium.book import Book
from lossml_spark.premium.on_workers import OnWorkers, Tables
from lossml_spark.premium.settings import PremiumSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.premium import assessment, linear, xgboost_trees
from lossml_udfs.premium.model import MOST_ROUNDS, PATIENCE, Model, Task
from lossml_udfs.premium.rows import Rows
from lossml_udfs.premium.study import MODELS, Fit, Tested, tables_of

SAMPLE_ROWS = 100_000
_DISTRIBUTED = ("glm", "xgboost")
_RELATIVITY_DECIMALS = 3  # of its log: bounds the steps that the driver holds
_MLLIB_START = 0.1  # its first guess for a row with no loss, so the best mean to scale labels to
_TRAINING_SCHEMA = "loss double, exposure double, held_out boolean, features array<double>"


def check_distributable(book: Book, settings: PremiumSettings) -> None:
    rows = book.rows
    if is_connect(book.frame):
        raise ConfigError(
            "Distributed training needs a classic session, not Spark Connect: "
            'raise max_worker_rows, or set too_big = "sample".'
        )
    unable = [name for name in settings.models if name not in _DISTRIBUTED]
    if unable := unable + ["bootstrap"] * bool(settings.bootstrap):
        raise ConfigError(
            f"The book has {rows:,} rows and max_worker_rows is {settings.max_worker_rows:,}, so "
            f"it must train distributed. Only glm and xgboost can; not {', '.join(unable)}. Leave "
            'those out, raise max_worker_rows, or set too_big = "sample".'
        )
    if "xgboost" in settings.models:
        check_fixed_executors(book.frame.sparkSession)


def check_fixed_executors(spark: SparkSession) -> None:
    """XGBoost's tasks all run at once, which Spark refuses where executors come and go."""
    is_dynamic = (setting(spark, "spark.dynamicAllocation.enabled") or "").lower() == "true"
    if is_dynamic and not is_local(spark):
        raise ConfigError(
            "Distributed XGBoost cannot run under dynamic allocation: turn off "
            'spark.dynamicAllocation.enabled, leave xgboost out, or set too_big = "sample".'
        )


class Distributed(OnWorkers):
    def __init__(self, sample: DataFrame, whole: Book, settings: PremiumSettings) -> None:
        super().__init__(sample, settings)
        self._whole = whole
        self._rounds: dict[int, int] = {}

    def test(self, fits: Sequence[Fit]) -> list[Tables]:
        return [
            self._test([f for f in fits if f.task.repeat == r])
            for r in range(self._settings.repeats)
        ]

    def final(self, fit: Fit) -> dict[str, Any]:
        return self._fit(fit, test_share=0.0)[0].to_dict()

    def _test(self, fits: list[Fit]) -> Tables:
        study, inputs, task = self.study, self._whole.inputs, fits[0].task
        states, results = {}, []
        for fit in fits:
            started = time.perf_counter()
            model, mean = self._fit(fit, study.test_share)
            seconds, state = time.perf_counter() - started, model.to_dict()
            states[fit.model] = state
            (tables,) = self.map(study.explain_saved, [(fit, state)])
            results.append(Tested(fit, seconds, np.nan, None, tables))

        def sums(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            models = {name: MODELS[name].from_dict(state) for name, state in states.items()}
            for batch in batches:
                if len(test := study.split(Rows.of(batch, inputs), task.repeat)[1]):
                    own = {name: model.predict(test.x) for name, model in models.items()}
                    premiums = study.with_benchmarks(own, test, mean)
                    errors = assessment.error_sums(test, premiums, task.power)
                    steps = assessment.steps(test, premiums, _RELATIVITY_DECIMALS)
                    yield pd.concat([errors, steps], ignore_index=True)

        progress("Testing")
        numbers = dict.fromkeys([*assessment.ERROR_SUMS, *assessment.STEP_SUMS])
        schema = ", ".join(
            [
                "model string, base string, competing string, relativity double",
                *(f"`{n}` double" for n in numbers),
            ]
        )
        parts = self._whole.frame.mapInPandas(sums, schema).groupBy("model", *assessment.STEP_KEY)
        found = parts.agg(*(F.sum(name).alias(name) for name in numbers)).toPandas()
        found = found.sort_values(["model", *assessment.STEP_KEY])
        return tables_of(found[found["model"].notna()], found[found["model"].isna()], results)

    def _fit(self, fit: Fit, test_share: float) -> tuple[Model, float]:
        """The model, and the mean pure premium of its training rows."""
        progress(f"Training {fit.model} across executors")
        terms = (
            self.map(lambda _, sample: linear.Glm.terms_of(sample), [None])[0]
            if fit.model == "glm"
            else None
        )
        columns = (lambda x: linear.design(terms, x).toarray()) if terms else (lambda x: x)
        with ExitStack() as cache:
            rows = cached(self._training(fit.task, test_share, columns), cache)
            totals = [F.sum("loss"), F.sum("exposure"), F.count("*"), F.count_if(F.col("loss") > 0)]
            loss, exposure, count, losses = rows.agg(*totals).collect()[0]
            mean = loss / exposure
            label, weight = (
                F.col("loss") / F.col("exposure") / mean,
                F.col("exposure") * count / exposure,
            )
            rows = rows.select("features", "held_out", label.alias("label"), weight.alias("weight"))
            if terms:
                return _glm(rows, terms, fit, mean, losses), mean
            return self._xgboost(rows, fit, mean, count / losses, stop_early=test_share > 0), mean

    def _training(
        self, task: Task, test_share: float, columns: Callable[[Floats], Floats]
    ) -> DataFrame:
        inputs, repeat = self._whole.inputs, task.repeat

        def arrays(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                rows = Rows.of(batch.to_pandas(), inputs)
                if len(rows := rows[~rows.is_test(repeat, test_share)]):
                    rows, x = rows.net_of_offset(task.power), columns(rows.x)
                    features = pa.ListArray.from_arrays(
                        np.arange(len(x) + 1) * x.shape[1], x.ravel()
                    )
                    own = [rows.loss, rows.exposure, rows.is_held_out(repeat), features]
                    yield pa.record_batch(own, names=["loss", "exposure", "held_out", "features"])

        return self._whole.frame.mapInArrow(arrays, _TRAINING_SCHEMA)

    def _xgboost(
        self, rows: DataFrame, fit: Fit, mean: float, rows_a_loss: float, *, stop_early: bool
    ) -> Model:
        from xgboost.spark import SparkXGBRegressor

        types = xgboost_trees.feature_types(self._whole.inputs)
        # Which rows were sampled would depend on how they fall among workers.
        parameters: dict[str, Any] = xgboost_trees.parameters(
            rows_a_loss, fit.setting, fit.task
        ) | {"subsample": 1.0}

        def train(**length: Any) -> Any:
            learner = SparkXGBRegressor(
                **parameters,
                **length,
                weight_col="weight",
                feature_types=types,
                num_workers=sure_slots(rows.sparkSession),
                verbose=False,
            )
            return learner.fit(rows).get_booster()

        if stop_early:
            stopping = {"early_stopping_rounds": PATIENCE, "validation_indicator_col": "held_out"}
            self._rounds[fit.task.repeat] = (
                train(n_estimators=MOST_ROUNDS, **stopping).best_iteration + 1
            )
        return xgboost_trees.XgBoost(train(n_estimators=self._rounds[fit.task.repeat]), mean, types)


def _glm(rows: DataFrame, terms: list[linear.Term], fit: Fit, mean: float, losses: int) -> Model:
    from pyspark.ml.functions import array_to_vector
    from pyspark.ml.regression import GeneralizedLinearRegression

    learner = GeneralizedLinearRegression(
        family="tweedie",
        variancePower=fit.task.power,
        linkPower=0.0,
        weightCol="weight",
        regParam=linear.RIDGE / losses,
        tol=1e-3,
    )
    columns = {
        "features": array_to_vector(F.col("features")),
        "label": F.col("label") * _MLLIB_START,
    }
    fitted = learner.fit(rows.withColumns(columns).localCheckpoint())  # it reads them at every step
    if fitted.summary.numIterations >= learner.getMaxIter():
        raise InputError("MLlib's Tweedie GLM did not converge: set a cap, or group rare levels.")
    return linear.Glm(
        terms, fitted.coefficients.toArray(), fitted.intercept + float(np.log(mean / _MLLIB_START))
    )
