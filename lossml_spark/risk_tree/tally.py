"""The experience of each leaf in each split, from one Spark SQL aggregation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.errors import InputError
from lossml_spark.risk_tree.records import Records
from lossml_spark.risk_tree.rules import case_sql
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_udfs.risk_tree.experience import SUMS, Centre, Experience
from lossml_udfs.risk_tree.tree import Node

TRAIN, VALIDATION, TEST = range(3)
_TOTALS = [*SUMS, "records", "premium", "excess", "capped_claims"]
_BANDS_PER_LOG = 20  # the resolution of the Q-Q data


def capped(cap: float | None) -> Column:
    amount = F.col("amount")
    return amount if cap is None else F.when(amount > cap, cap).otherwise(amount)


def find_centre(records: Records, cap: float | None) -> Centre:
    means = records.frame.agg(F.avg(capped(cap)), F.avg(F.log(capped(cap)))).collect()[0]
    if means[0] is None:
        raise InputError(f"{records.table.name} has no settled claim with an amount above 0.")
    return Centre(*(float(f"{mean:.6g}") for mean in means))


def leaf_number(root: Node, features: int) -> Column:
    return F.expr(case_sql(root, [f"f{i}" for i in range(features)])) - 1


@dataclass(frozen=True)
class Tally:
    """`cells` has a row for each split, leaf and narrow band of log amounts."""

    cells: pd.DataFrame
    leaves: int
    centre: Centre

    def totals(self, splits: Sequence[int] = (TRAIN, VALIDATION, TEST)) -> pd.DataFrame:
        """A row for each leaf."""
        chosen = self.cells[self.cells["split"].isin(splits)]
        return chosen.groupby("leaf")[_TOTALS].sum().reindex(range(self.leaves), fill_value=0.0)

    def experience(self, splits: Sequence[int] = (TRAIN, VALIDATION, TEST)) -> Experience:
        return Experience(self.totals(splits)[list(SUMS)].to_numpy(float), self.centre)

    def regrouped(self, leaf_of: Sequence[int]) -> "Tally":
        """The tally of a pruned tree, given the new leaf of each old one."""
        cells = self.cells.assign(leaf=np.asarray(leaf_of)[self.cells["leaf"]])
        return Tally(cells, max(leaf_of) + 1, self.centre)


def tally(
    frame: DataFrame, root: Node, features: int, settings: TreeSettings, centre: Centre
) -> Tally:
    amount, settled = capped(settings.cap), F.col("settled")
    raw, log = amount - centre.amount, F.log(amount) - centre.log
    totals = {name: F.col(name) for name in ("exposure", "open", "settled", "records", "premium")}
    totals |= {
        "amount": settled * raw,
        "amount_sq": settled * raw * raw,
        "log": settled * log,
        "log_sq": settled * log * log,
        "excess": settled * (F.col("amount") - amount),
        "capped_claims": F.when(F.col("amount") > amount, settled),
    }
    cells = (
        frame.groupBy(
            settings._split(F.col("draw")).alias("split"),
            leaf_number(root, features).alias("leaf"),
            F.coalesce(F.floor(F.log(amount) * _BANDS_PER_LOG), F.lit(0)).alias("band"),
        )
        .agg(*(F.sum(value).alias(name) for name, value in totals.items()))
        .toPandas()
    )
    cells = cells.astype(dict.fromkeys(_TOTALS, float)).fillna(0.0)
    return Tally(cells.sort_values(["split", "leaf", "band"]), len(root.leaves()), centre)
