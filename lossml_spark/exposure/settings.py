"""The settings of the exposure job."""

from datetime import date
from typing import Literal

from lossml_spark.core.settings import Settings
from lossml_spark.exposure.cutting import Period
from lossml_spark.exposure.layout import ExposureColumns
from lossml_spark.sources.screening import RejectShare


class ExposureSettings(Settings):
    as_of: date
    period: Period = "quarter"
    end_date: Literal["exclusive", "inclusive"] = "exclusive"
    features: list[str] | None = None
    keep_zero_claims: bool = False
    max_reject_share: RejectShare = None
    columns: ExposureColumns = ExposureColumns()
