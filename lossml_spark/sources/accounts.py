"""Count a table's rows and add up its amounts, by what became of each row."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.findings import Account

REASON = "_reason"  # why the row is rejected
REMARK = "_remark"  # what the summary should say of a row that is not
ROWS = "rows"
_HALF_A_CENT = 0.005


def usable() -> Column:
    return F.col(REASON).isNull()


@dataclass(frozen=True)
class Amount:
    """A figure to reconcile. `set_aside` has, by reason, the parts of it that a used row loses."""

    measure: str
    value: Column
    set_aside: Mapping[str, Column] = field(default_factory=dict)


@dataclass(frozen=True)
class Measures:
    """What to add up while rows are screened.

    A remark sets its row aside, unless it is among `still_used`; None stands for every remark.
    `signals` are further sums over the used rows, for a job's checks.
    """

    amounts: Sequence[Amount] = ()
    still_used: Collection[str] | None = ()
    signals: Mapping[str, Column] = field(default_factory=dict)

    def figures(self) -> dict[str, Column]:
        """Each number to be summed, for one row."""
        figures = dict(self.signals)
        for amount in self.amounts:
            figures[amount.measure] = amount.value
            figures[f"{amount.measure}, gross"] = F.abs(amount.value)
            figures |= {f"{amount.measure}, {why}": own for why, own in amount.set_aside.items()}
        return {name: figure.cast("double") for name, figure in figures.items()}


def sums_by_fate(rows: DataFrame, figures: Mapping[str, Column]) -> pd.DataFrame:
    """A row for each reason and remark, with its rows and the sum of each figure."""
    # Spark's quick way of grouping is not for null keys, which nearly every row would have.
    keys = [F.coalesce(words, F.lit("")) for words in (REASON, F.when(usable(), F.col(REMARK)))]
    fates = rows.groupBy(*keys).agg(F.count("*"), *map(F.sum, figures.values())).collect()
    found = [(reason or None, remark or None, *sums) for reason, remark, *sums in fates]
    return pd.DataFrame(found, columns=["reason", "remark", ROWS, *figures])


class Tally:
    """What became of one table. `parts` are from `sums_by_fate`."""

    def __init__(self, measures: Measures, *parts: pd.DataFrame) -> None:
        self._measures = measures
        columns = ["reason", "remark", ROWS, *measures.figures()]
        records = [row for part in parts for row in part.to_dict("records")]
        sums = pd.DataFrame(records, columns=columns).set_index(["reason", "remark"]).astype(float)
        sums = sums.fillna(0.0).reset_index().astype({"reason": object, "remark": object})
        self._rejected = _largest_first(sums[sums["reason"].notna()], "reason")
        accepted = sums[sums["reason"].isna()]
        self._remarked = _largest_first(accepted, "remark")
        mere = list(self._remarked.index if measures.still_used is None else measures.still_used)
        self._idle = self._remarked.drop(mere, errors="ignore")
        is_used = ~accepted["remark"].isin(self._idle.index)
        self._used = accepted[is_used][columns[2:]].sum()
        self._whole = sums[columns[2:]].sum()

    @property
    def rows(self) -> int:
        return int(self._whole[ROWS])

    @property
    def reasons(self) -> dict[str, int]:
        return self._rejected[ROWS].astype(int).to_dict()

    @property
    def remarks(self) -> dict[str, int]:
        return self._remarked[ROWS].astype(int).to_dict()

    def signal(self, name: str) -> float:
        """Summed over the rows that are used; 0 if it was not measured."""
        return float(self._used.get(name, 0.0))

    def rejected_shares(self) -> dict[str, float]:
        """Of the rows and of each amount. Signs are dropped, so that rejects cannot cancel out."""
        names = {ROWS: ROWS} | {a.measure: f"{a.measure}, gross" for a in self._measures.amounts}
        return {
            measure: float(self._rejected[name].sum() / (self._whole[name] or 1))
            for measure, name in names.items()
        }

    def accounts(self, source: str) -> Iterator[Account]:
        parts: dict[str, list[str]] = {ROWS: []}
        parts |= {amount.measure: list(amount.set_aside) for amount in self._measures.amounts}
        for measure, reasons in parts.items():
            lost = {why: self._used[f"{measure}, {why}"] for why in reasons}
            yield Account(
                source,
                measure,
                float(self._used[measure] - sum(lost.values())),
                _not_nil(self._idle[measure].to_dict() | lost),
                _not_nil(self._rejected[measure].to_dict()),
            )


def _largest_first(sums: pd.DataFrame, key: str) -> pd.DataFrame:
    totals = sums.dropna(subset=key).groupby(key)[list(sums.columns[2:])].sum()
    return totals.sort_values(ROWS, ascending=False, kind="stable")


def _not_nil(amounts: Mapping[str, float]) -> dict[str, float]:
    return {why: float(own) for why, own in amounts.items() if abs(own) >= _HALF_A_CENT}
