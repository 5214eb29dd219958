"""Develop, trend and put on level: exposure records become the records to price on."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date, timedelta

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings, Summary, metric_rows, progress
from lossml_spark.core.frames import col
from lossml_spark.experience.basis import BASIS, CAP, CAPPED, ULTIMATE, WEIGHT
from lossml_spark.experience.layout import with_role
from lossml_spark.experience.ultimate import years
from lossml_spark.experience.ultimate.checks import check_flattening, check_timing
from lossml_spark.experience.ultimate.claims import HELPERS, Claims, by_cell, read_claims
from lossml_spark.experience.ultimate.development import Developed, capped_amount, develop
from lossml_spark.experience.ultimate.given import read_ultimates
from lossml_spark.experience.ultimate.settings import UltimateSettings
from lossml_spark.experience.ultimate.trends import Trends, check_trends, fit_trends
from lossml_spark.exposure.layout import DAYS_PER_YEAR, EARNED_PREMIUM, ROLE, TERM_START
from lossml_spark.sources.source import Input, open_table
from lossml_spark.sources.table import Table, union


@dataclass(frozen=True)
class Ultimate(Summary):
    """`records` are for the pricing models. The tables are years, segments and trends."""

    records: DataFrame = field(kw_only=True)
    basis: str = field(kw_only=True)


class UltimateLosses(UltimateSettings):
    """Brings the claims of exposure records to what they will cost, at the prices of a date."""

    def develop(
        self,
        records: Input,
        histories: Input | None = None,
        *,
        as_of: date,
        ultimates: Mapping[int, float] | Input | None = None,
    ) -> Ultimate:
        """`records` and `histories` are the exposure job's, and `as_of` is its valuation date.

        `ultimates` are by calendar accident year: a mapping, or a table with origin and ultimate.
        """
        table = open_table(records, "records")
        if not with_role(table, "policy_id") or with_role(table, ULTIMATE):
            raise InputError(f"{table.name} must be records as the exposure job makes them.")
        table.refuse_existing([ULTIMATE, WEIGHT, CAPPED, years.ON_LEVEL, *HELPERS])
        given = None if ultimates is None else read_ultimates(ultimates, self.by)
        self._agree(table, given is not None)
        # Given figures are by calendar year. The book's own years end on as_of, so all are whole.
        is_given = given is not None or self.factors
        end = date(as_of.year + 1, 1, 1) if is_given else as_of + timedelta(1)
        progress("Adding up exposure")
        origins, earned = years.earned(table, end, as_of, self)
        findings = Findings()
        with ExitStack() as cache:
            progress("Developing claims")
            listed = None if histories is None else open_table(histories, "histories")
            claims = read_claims(table, listed, self.by, origins, cache)
            developed = develop(claims, given, as_of, self, findings)
            check_timing(findings, claims, developed, earned, self.tail)
            check_flattening(findings, table, claims, developed)
            progress("Fitting trends")
            trends = fit_trends(table, claims, developed, earned, self.trend)
            check_trends(findings, trends, self.trend)
            valued = self._valued(claims, developed, trends)
            by_year, by_segment = years.tables(claims, developed, valued, trends, earned, self)
        years.check_years(findings, by_year, self)

        priced = by_year[by_year["priced_exposure"] > 0].sum(numeric_only=True)
        figures = {
            "exposure": priced["priced_exposure"],
            "claims": priced["priced_claims"],
            "losses": priced["priced_losses"],
            "pure_premium": priced["priced_losses"] / priced["priced_exposure"],
            **{f"{name}_trend": rate for name, rate in trends.used.items()},
        }
        tables = {"years": by_year, "segments": by_segment, "trends": trends.table()}
        no_rejects = table.frame.sparkSession.createDataFrame(
            [], "source string, reason string, row string"
        )
        return Ultimate(
            "ultimate",
            metric_rows({("ultimate", "all"): figures}),
            no_rejects,
            findings,
            tables,
            records=self._records(table, claims, valued),
            basis=self._basis,
        )

    @property
    def _basis(self) -> str:
        to_date = self.trend.to_date
        level = f"at the cost level of {to_date}" if to_date else "at the cost level of their day"
        return f"ultimate losses {level}"

    def _agree(self, records: Table, has_ultimates: bool) -> None:
        if has_ultimates and self.factors:
            raise ConfigError("Give factors or ultimates, not both.")
        is_given = has_ultimates or bool(self.factors)
        if self.count_factors and not is_given:
            raise ConfigError("count_factors go with factors or ultimates.")
        if is_given and self.tail != 1:
            raise ConfigError("Given factors and ultimates include their tail: leave out tail.")
        if self.rate_changes and not with_role(records, TERM_START):
            raise ConfigError("rate_changes need exposure.columns.written_premium.")

    def _valued(self, claims: Claims, developed: Developed, trends: Trends) -> dict[str, Column]:
        """The columns that a record with a claim gains."""
        to_date = self.trend.to_date
        ahead = F.datediff(F.lit(to_date), "_day") / DAYS_PER_YEAR if to_date else F.lit(0.0)
        frequency, severity = (F.pow(F.lit(1 + rate), ahead) for rate in trends.used.values())
        valued = {
            ULTIMATE: developed.amount(claims) * severity,
            WEIGHT: by_cell(developed.loading.weight, claims) * frequency,
        }
        if self.cap:
            valued[CAPPED] = capped_amount(claims, developed, severity, self)
        return valued

    def _records(self, table: Table, claims: Claims, valued: dict[str, Column]) -> DataFrame:
        with_claims = claims.frame.withColumns(valued).drop(*HELPERS)
        records = union([table.frame.where(F.col("claim_status") == "none"), with_claims])
        if self.from_date:
            records = years.from_day(records, self.from_date, bool(with_role(table, "premium")))
        # A column loses its role when it is computed again.
        roles = {own.name: own.metadata for own in table.frame.schema}
        roles |= {name: {ROLE: name} for name in valued}
        roles[ULTIMATE] |= {BASIS: self._basis, CAP: self.cap or 0.0}
        if self.rate_changes:
            on_level = F.col(EARNED_PREMIUM) * years.on_level_factor(self)
            records = records.withColumn(years.ON_LEVEL, on_level)
            roles |= {EARNED_PREMIUM: {ROLE: EARNED_PREMIUM}, years.ON_LEVEL: {ROLE: "premium"}}
        return records.select(*(col(name).alias(name, metadata=own) for name, own in roles.items()))
