"""A fitted chain of regressions, which gives each claim its reserve as a sum of terms."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lossml_spark.core.errors import InputError
from lossml_spark.core.extras import require_extra
from lossml_spark.core.findings import Summary
from lossml_spark.core.frames import col
from lossml_spark.reserving.claims.handling import Handling
from lossml_spark.reserving.claims.histories import View, view, with_payments
from lossml_spark.reserving.claims.settings import ClaimSettings
from lossml_spark.sources.features import Feature, fallback
from lossml_spark.sources.screening import Screening
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table
from lossml_spark.warehouse.models import Scored, StoredModel
from lossml_udfs.arrays import Ints
from lossml_udfs.claims.booster import Ensemble
from lossml_udfs.claims.histories import Encoding
from lossml_udfs.claims.reserver import Reserver
from lossml_udfs.claims.valuation import Chain
from lossml_udfs.claims.weights import Weights


class ClaimReserveModel(StoredModel):
    """`summary` has the valuation's totals and coefficients, and is not saved.

    A model that was saved without weights gives the regressions' own figures.
    """

    kind = "claim_reserve"
    score_options = ("dated_payments", "as_of_year")
    settings: ClaimSettings

    def __init__(
        self,
        settings: ClaimSettings,
        encodings: list[Encoding],
        modifiers: list[int],
        chain: Chain,
        summary: Summary | None = None,
        claims: DataFrame | None = None,
        *,
        weights: Weights | None = None,
        handling: Handling | None = None,
    ) -> None:
        self.settings, self.fit_summary = settings, summary
        self._encodings, self._modifiers, self._chain = encodings, modifiers, chain
        self._features = [Feature(one.name, one.levels is None) for one in encodings]
        self._claims, self._weights, self._handling = claims, weights, handling or Handling()

    def transform(
        self, claims: Input, dated_payments: Input | None = None, *, as_of_year: int | None = None
    ) -> DataFrame:
        """Add `reserve`, the `term_` columns that add up to it, and `fallback`.

        Claims are valued at the end of `as_of_year`, by default the fit's. One that is unusable or
        not yet reported has a null reserve, and `fallback` says why.
        """
        require_extra("reserving", ["numba"])
        table = self._open(claims)
        table.refuse_existing(["reserve", *self._term_names(), "fallback"])
        seen = self._view(table, dated_payments, as_of_year)
        why_not = seen.table.reason([seen.unseen, *seen.checks])
        known = [
            (f, one.levels)
            for f, one in zip(self._features, self._encodings, strict=True)
            if one.levels
        ]
        remark = F.coalesce(why_not, fallback(seen.table, known)).alias("fallback")
        own = [*map(col, table.frame.columns)]
        rows = seen.table.frame.select(*own, self._valued(seen.values, why_not.isNull()), remark)
        return rows.select(*own, "_valued.*", "fallback")

    @property
    def reserves(self) -> DataFrame:
        """The claims of the fit: claim_id, origin, reserve and its terms."""
        if self._claims is None:
            raise InputError("A loaded model has no claims of its own: use transform.")
        valued = self._valued({name: F.col(name) for name in self._claims.columns}, F.lit(True))
        return self._claims.select("claim_id", "origin", valued).select(
            "claim_id", "origin", "_valued.*"
        )

    def score(self, records: Input, **options: Any) -> Scored:
        """A claim that is not yet reported has no reserve, and is no reject."""
        table, why_not = self._open(records), F.col("fallback")
        is_faulty = F.col("reserve").isNull() & ~why_not.startswith("not reported")
        return Scored(table, self.transform(table, **options), F.when(is_faulty, why_not))

    def _term_names(self) -> list[str]:
        features = [f"term_{one.name}" for one in self._encodings]
        case = ["term_case_reserve"] if self._handling.case else []
        return ["term_constant", *features, "term_payments", *case]

    def _valued(self, values: Mapping[str, Column], usable: Column) -> Column:
        reserver = Reserver(self._encodings, self._modifiers, self._chain)
        weights, names = self._weights, self._term_names()

        def reserve(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for batch in batches:
                terms = np.full((len(batch), len(names)), np.nan)
                if (rows := batch["usable"].to_numpy(bool)).any():
                    own = batch[rows]
                    found = (
                        reserver.terms(own, weights) if weights else reserver.regression_terms(own)
                    )
                    terms[rows] = found[:, : len(names)]
                yield pd.DataFrame(terms, columns=names).assign(reserve=terms.sum(axis=1))

        needed = [name for name in values if name not in ("claim_id", "origin", "later", "case")]
        given = F.struct(usable.alias("usable"), *(values[name].alias(name) for name in needed))
        result = T.StructType([T.StructField(name, T.DoubleType()) for name in ["reserve", *names]])
        return F.pandas_udf(reserve, result)(given).alias("_valued")  # type: ignore[call-overload]

    def _open(self, claims: Input) -> Table:
        table = open_table(
            claims,
            "claims",
            [*self.settings.columns.claim_id, *(f.name for f in self._features if not f.numeric)],
        )
        table.require("the model's features", *(feature.name for feature in self._features))
        return table

    def _view(self, table: Table, dated: Input | None, as_of: int | None) -> View:
        settings, ages = self.settings, len(self._chain.models) + 1
        as_of, payments = as_of or settings.as_of_year, (settings.payments or [])[:ages]
        if dated is not None:
            table, payments = with_payments(
                table, dated, settings, Screening(settings.max_reject_share), as_of, ages
            )
        elif not payments:
            raise InputError("This model was fitted on dated payments: give dated_payments too.")
        seen = view(table, self._features, payments, settings, as_of)
        if seen.handling != self._handling:
            raise InputError(
                f"{table.name}: the status and case reserve must be where they were for the fit, "
                "in the claims or in dated_payments."
            )
        return seen

    def _state(self) -> dict[str, Any]:
        return {
            "settings": self.settings.model_dump(mode="json"),
            "encodings": [asdict(one) for one in self._encodings],
            "modifiers": self._modifiers,
            "ages": [model.to_dict() for model in self._chain.models],
            "weights": self._weights and self._weights.to_dict(),
            "handling": asdict(self._handling),
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        encodings = [Encoding(**one) for one in state["encodings"]]
        chain = Chain([Ensemble.from_dict(model) for model in state["ages"]])
        return cls(
            ClaimSettings(**state["settings"]),
            encodings,
            state["modifiers"],
            chain,
            weights=Weights.from_dict(state["weights"]) if state.get("weights") else None,
            handling=Handling(**state.get("handling", {})),
        )


def coefficient_table(
    chain: Chain, encodings: Sequence[Encoding], modifiers: Sequence[int], cells: Ints
) -> pd.DataFrame:
    """What each column adds to the payment of each age, by the values of the modifiers."""
    chosen = [encodings[i] for i in modifiers]
    labels = [
        json.dumps(
            {m.name: m.label(b) for m, b in zip(chosen, cell, strict=True)}, ensure_ascii=False
        )
        for cell in cells
    ]
    fixed, tables = ["constant", *(term for one in encodings for term in one.terms)], []
    for age, model in enumerate(chain.models, 1):
        terms = fixed + [f"payment at age {lag}" for lag in range(age)]
        table = {
            "age": age,
            "term": np.repeat(terms, len(cells)),
            "modifiers": labels * len(terms),
        }
        tables.append(pd.DataFrame(table | {"coefficient": model.coefficients(cells).T.ravel()}))
    return pd.concat(tables, ignore_index=True)
