"""Make Spark Connect's client refuse what Databricks documents its serverless compute as refusing.

Connect itself has no RDDs, no SparkContext and no JVM, and Spark 4 is in ANSI mode already.
"""

import inspect
import re

from pyspark.errors.exceptions.connect import AnalysisException
from pyspark.sql.connect.catalog import Catalog
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame
from pyspark.sql.connect.session import SparkSession

SETTINGS = {
    "spark.databricks.execution.timeout",
    "spark.sql.ansi.enabled",
    "spark.sql.files.maxPartitionBytes",
    "spark.sql.legacy.timeParserPolicy",
    "spark.sql.session.timeZone",
    "spark.sql.shuffle.partitions",
}
CALLS = {
    DataFrame: [
        *["cache", "persist", "unpersist", "checkpoint", "localCheckpoint"],
        *["createGlobalTempView", "createOrReplaceGlobalTempView"],
    ],
    Catalog: ["cacheTable", "uncacheTable", "clearCache", "refreshTable", "refreshByPath"],
}
STATEMENTS = r"(?i)\s*(CACHE|UNCACHE|CLEAR CACHE|REFRESH|SET|CREATE (OR REPLACE )?GLOBAL)\b"


def refuse():
    for kind, names in CALLS.items():
        for name in names:
            _guard(kind, name, "NOT_SUPPORTED_WITH_SERVERLESS", lambda first: True)
    for name in ("get", "set", "unset"):
        _guard(RuntimeConf, name, "CONFIG_NOT_AVAILABLE", lambda key: key not in SETTINGS)
    _guard(SparkSession, "sql", "NOT_SUPPORTED_WITH_SERVERLESS", re.compile(STATEMENTS).match)


def _guard(kind, name, error, is_refused):
    allowed = getattr(kind, name)

    def guarded(self, *given, **named):
        # Databricks ships a client of its own, so what PySpark asks for itself is let through.
        is_clients = inspect.currentframe().f_back.f_globals["__name__"].startswith("pyspark.")
        if is_refused(first := next(iter(given), "")) and not is_clients:
            raise AnalysisException(f"[{error}] {name}({first})")
        return allowed(self, *given, **named)

    setattr(kind, name, guarded)
