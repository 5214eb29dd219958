"""Actuarial loss models on Spark: DataFrames in, DataFrames and fitted models out.

The names in `__all__` are the public API. The modules beneath them are private.
"""

import sys

from lossml_spark.core import errors, session
from lossml_spark.core.errors import (
    ConfigError,
    InputError,
    LossmlError,
    SetupError,
    TooManyRejectsError,
    WarehouseBusyError,
)
from lossml_spark.core.session import get_spark
from lossml_spark.evaluation.ranking import evaluate
from lossml_spark.experience.ultimate.estimator import UltimateLosses
from lossml_spark.exposure.builder import ExposureBuilder
from lossml_spark.premium.estimator import PremiumComparison
from lossml_spark.premium.model import PremiumModel
from lossml_spark.rating_plan.estimator import RatingPlan
from lossml_spark.rating_plan.model import RatingPlanModel
from lossml_spark.report.exhibits import write_exhibits
from lossml_spark.report.gallery import charts
from lossml_spark.report.page import write_report
from lossml_spark.report.spreadsheets import write_rating_tables
from lossml_spark.reserving.claims.estimator import ClaimReserving
from lossml_spark.reserving.claims.model import ClaimReserveModel
from lossml_spark.reserving.review.estimator import ReserveReview
from lossml_spark.reserving.triangles.estimator import TriangleReserving
from lossml_spark.risk_tree.estimator import RiskTree
from lossml_spark.risk_tree.model import RiskTreeModel
from lossml_spark.severity.estimator import SeverityCurves
from lossml_spark.severity.model import SeverityModel
from lossml_spark.sources.source import Source
from lossml_spark.warehouse.warehouse import Warehouse

# Programs also import public names from the modules that tracebacks once showed.
sys.modules |= {f"{__name__}.errors": errors, f"{__name__}.session": session}

__all__ = [
    "ClaimReserveModel",
    "ClaimReserving",
    "ConfigError",
    "ExposureBuilder",
    "InputError",
    "LossmlError",
    "PremiumComparison",
    "PremiumModel",
    "RatingPlan",
    "RatingPlanModel",
    "ReserveReview",
    "RiskTree",
    "RiskTreeModel",
    "SetupError",
    "SeverityCurves",
    "SeverityModel",
    "Source",
    "TooManyRejectsError",
    "TriangleReserving",
    "UltimateLosses",
    "Warehouse",
    "WarehouseBusyError",
    "charts",
    "evaluate",
    "get_spark",
    "write_exhibits",
    "write_rating_tables",
    "write_report",
]
