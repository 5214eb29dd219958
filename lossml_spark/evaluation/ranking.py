"""How well predicted pure premiums rank and match losses: lift, Lorenz, Gini and balance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError
from lossml_spark.sources.table import Table


@dataclass(frozen=True)
class Evaluation:
    """`steps` has a row per prediction, lowest first: records, exposure, actual and expected."""

    steps: pd.DataFrame

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Evaluation":
        """Rows with the same prediction form one step, so their order cannot flatter a model."""
        return cls(rows.groupby("prediction", as_index=False).sum())

    @property
    def curves(self) -> pd.DataFrame:
        """The steps, with the points of two curves.

        The Lorenz curve runs up from the lowest prediction, by exposure. The lift curve of Pednault
        and Apte runs down from the highest, by records.
        """
        shares = self.steps[["records", "exposure", "actual"]]
        shares = shares / shares.sum()
        up, down = shares.cumsum(), shares[::-1].cumsum()
        return self.steps.assign(
            actual_to_expected=self.steps["actual"] / self.steps["expected"],
            lorenz_exposure=up["exposure"],
            lorenz_loss=up["actual"],
            lift_records=down["records"],
            lift_loss=down["actual"],
        )

    @property
    def gini(self) -> float:
        """Twice the area between the Lorenz curve and the diagonal."""
        x, y = np.vstack([[0, 0], self.curves[["lorenz_exposure", "lorenz_loss"]]]).T
        return float(1 - np.diff(x) @ (y[1:] + y[:-1]))

    @property
    def actual_to_expected(self) -> float:
        return float(self.steps["actual"].sum() / self.steps["expected"].sum())


def evaluate(
    scored: DataFrame, *, loss: str, prediction: str = "pure_premium", exposure: str = "exposure"
) -> Evaluation:
    """Evaluate a prediction of loss per unit of exposure, in one aggregation.

    Predictions that agree to five significant digits are tied, which bounds what the driver holds.
    """
    table = Table("The scored table", scored)
    names = {"prediction": prediction, "loss": loss, "exposure": exposure}
    rate, paid, years = (table.number(table.require(*item)[0]) for item in names.items())
    checks = [
        *table.number_checks(prediction),
        *table.number_checks(loss),
        *table.amount_checks(exposure),
    ]
    steps = (
        scored.groupBy(
            table.reason(checks).alias("fault"),
            F.format_string("%.4e", F.coalesce(rate, F.lit(0.0))).alias("prediction"),
        )
        .agg(
            F.count("*").alias("records"),
            F.sum(years).alias("exposure"),
            F.sum(paid).alias("actual"),
            F.sum(rate * years).alias("expected"),
        )
        .toPandas()
    )
    for fault, rows in steps.groupby("fault")["records"].sum().items():
        raise InputError(f"Cannot evaluate: {fault} in {rows:,} rows.")
    if not steps["actual"].sum() > 0 or not steps["exposure"].sum() > 0:
        raise InputError(f"Cannot evaluate: {loss} and {exposure} must each add up to more than 0.")
    return Evaluation.of(steps.drop(columns="fault").astype({"prediction": float}))
