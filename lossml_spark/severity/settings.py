"""The settings of a severity study and of its sweep."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from lossml_spark.core.settings import Names, Positive, Settings, as_list, config_folder, suggestion
from lossml_spark.evaluation.splits import SplitSettings
from lossml_spark.sources.csv_files import read_small_csv
from lossml_spark.storage.paths import as_place, locate
from lossml_udfs.severity.cells import Outliers
from lossml_udfs.severity.clustering import Distance
from lossml_udfs.severity.kernel import Shape
from lossml_udfs.severity.knn import Decay

_Value = TypeVar("_Value")
Values = Annotated[list[_Value], BeforeValidator(as_list), Field(min_length=1)]
Count = Annotated[int, Field(ge=1)]
NotNegative = Annotated[float, Field(ge=0)]
WeightSet = dict[str, NotNegative]


class ClaimColumns(Settings):
    amount: str = "amount"
    incurred: str | None = None
    case_reserve: str | None = None
    limit: str | None = None
    censored: str | None = None
    truncation: str | None = None
    date: str | None = None
    claim_id: Names | None = None
    claim_status: str | None = None
    claim_count: str = "claim_count"
    exposure: str = "exposure"

    @model_validator(mode="after")
    def _one_valuation(self) -> Self:
        if self.incurred and self.case_reserve:
            raise ValueError("give incurred or case_reserve, not both")
        return self


class Layer(Settings):
    """`limit` in excess of `attachment`."""

    attachment: NotNegative
    limit: Positive


class Loads(Settings):
    """With `risk`, survival is raised to the power 1 / (1 + risk), so layers still add up."""

    expense_per_claim: NotNegative = 0.0
    expense_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    risk: Annotated[float, Field(ge=0, le=1)] = 0.0


class Trend(Settings):
    """With no rate it is estimated, and with no year it runs to the latest in the data."""

    rate: Annotated[float, Field(gt=-1, lt=1)] | None = None
    to_year: int | None = None

    @field_validator("rate", mode="before")
    @classmethod
    def _estimate_means_none(cls, rate: Any) -> Any:
        return None if rate == "estimate" else rate


class OutlierRule(Settings):
    remove: Positive | None = None
    censor: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _keep_means_neither(cls, given: Any) -> Any:
        return {} if given == "keep" else given

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        if self.remove and self.censor:
            raise ValueError("give remove or censor, not both")
        return self

    @property
    def treatment(self) -> Outliers:
        if self.remove:
            return Outliers("remove", self.remove)
        return Outliers("censor", self.censor) if self.censor else Outliers()


class KnnGrid(Settings):
    neighbors: Values[Annotated[int, Field(ge=2)]] = [250, 1000, 2500]
    decay: Values[Decay] = ["normal_tail"]
    decay_scale: Values[Positive] = [1.0]


class RvmGrid(Settings):
    bandwidth: Values[Positive] = [5, 50]
    prior_claims: Values[Positive] = [3, 30]


class KernelGrid(RvmGrid):
    bandwidth: Values[Positive] = [0.05, 0.5]
    shape: Values[Shape] = ["gaussian"]


class Sweep(Settings):
    clusters: Values[Annotated[int, Field(ge=1, le=100)]] = [2, 4, 8, 15]
    distance: Values[Distance] = ["euclidean"]
    weights: Values[WeightSet] | None = None
    search: Literal["grid", "guided"] = "grid"
    outliers: Values[OutlierRule] = [OutlierRule()]
    knn: KnnGrid | None = None
    kernel: KernelGrid | None = None
    rvm: RvmGrid | None = None
    gp: bool = False
    folds: Annotated[int, Field(ge=2, le=20)] | None = None
    restarts: Count = 5
    choose: Literal["best", "simplest"] = "best"
    min_evidence: Annotated[float, Field(ge=0)] = 2.5
    max_scenarios: Count = 100_000

    @field_validator("weights", mode="before")
    @classmethod
    def _read_file(cls, given: Any, info: ValidationInfo) -> Any:
        """A CSV file has a column for each feature and a row for each set of weights."""
        if not isinstance(given, str | Path):
            return given
        rows = read_small_csv(as_place(locate(given, config_folder(info))))
        return [{name: weight or 0 for name, weight in row.items()} for row in rows]

    @model_validator(mode="before")
    @classmethod
    def _default_methods(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("gp"):
            return given
        if all(given.get(method) is None for method in ("knn", "kernel", "rvm")):
            return {"gp": True} | given | {"knn": {}, "kernel": {}}
        return given


class SeveritySettings(SplitSettings):
    segments: Names
    features: Names
    categorical: list[str] = []
    family: Literal["lognormal", "poisson"] = "lognormal"
    truncation: Positive | None = None
    trend: Trend | None = None
    update: Literal["maximum", "sequential"] = "maximum"
    tolerance: Annotated[float, Field(ge=1e-4)] = 0.005
    min_effective_claims: Annotated[float, Field(ge=1)] = 50
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.90
    limits: Values[Positive] | None = None
    base_limit: Positive | None = None
    curve: Literal["best", "lognormal", "mixed_exponential", "pareto"] = "best"
    conditional: bool = False
    layers: Values[Layer] | None = None
    deductibles: Values[Positive] | None = None
    loads: Loads | None = None
    open_claims: Literal["incurred", "left_out"] | None = None
    refit: bool = True
    territory: str | None = None
    max_segments: Count = 250_000
    columns: ClaimColumns = ClaimColumns()
    sweep: Sweep = Sweep()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for setting in ("segments", "features"):
            if len(set(names := getattr(self, setting))) < len(names):
                raise ValueError(f"{setting} names a column twice")
        for name in set(self.categorical) - set(self.features):
            raise ValueError(
                f"categorical: {name!r} is not a feature. {suggestion(name, self.features)}"
            )
        if self.truncation and self.columns.truncation:
            raise ValueError("give truncation or columns.truncation, not both")
        if self.trend and not self.columns.date:
            raise ValueError("trend needs columns.date")
        if self.validation_share == 0 and not self.sweep.folds:
            raise ValueError("a sweep needs a validation_share above 0, or sweep.folds")
        if self.territory and self.territory not in self.segments:
            raise ValueError(
                f"territory is not in segments. {suggestion(self.territory, self.segments)}"
            )
        for weights in self.sweep.weights or []:
            for name in weights.keys() - set(self.features):
                raise ValueError(
                    f"sweep.weights: {name!r} is not a feature. {suggestion(name, self.features)}"
                )
            if not any(weights.values()):
                raise ValueError("sweep.weights: each set needs a weight above 0")
        if self.family == "poisson" and (unusable := self._for_amounts_only()):
            raise ValueError(f"{', '.join(unusable)}: not for the poisson family")
        return self

    def _for_amounts_only(self) -> list[str]:
        names = (
            "truncation trend limits base_limit conditional layers deductibles loads open_claims"
        )
        given = {name: getattr(self, name) for name in names.split()}
        columns = ("limit", "censored", "truncation", "incurred", "case_reserve")
        given |= {f"columns.{name}": getattr(self.columns, name) for name in columns}
        given["curve"] = self.curve != "best"
        given |= {"update": self.update != "maximum", "sweep.outliers": self.treatments[1:]}
        return [name for name, value in given.items() if value]

    @property
    def treatments(self) -> list[Outliers]:
        """Untouched claims come first: every scenario is judged on them."""
        return list(dict.fromkeys([Outliers(), *(rule.treatment for rule in self.sweep.outliers)]))
