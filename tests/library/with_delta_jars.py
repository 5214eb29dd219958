"""The delta-spark half of test_warehouse: extend the given warehouse, then use a catalog."""

import sys
from pathlib import Path

import numpy as np
import pytest
from pyspark.sql import functions as F

from lossml_jobs.configuration import load
from lossml_jobs.runner import open_warehouse
from lossml_spark import InputError, SetupError, Source, Warehouse, get_spark
from lossml_spark.core.session import SMALL_DATA
from lossml_spark.sources.fingerprint import fingerprint
from lossml_spark.sources.source import open_table
from lossml_spark.storage.commits import FILE_RETENTION, KEEP_EVERY_VERSION

if __name__ == "__main__":
    spark = get_spark(delta_jars=True, settings=SMALL_DATA)
    with Warehouse(sys.argv[1]).running("job", {}) as run:
        earlier = run.read("a")
        run.write("a", earlier.union(earlier.withColumn("written by", F.lit("jars"))))
        run.write("born_with_jars", spark.range(1))

    spark.sql("CREATE SCHEMA pricing")
    Path("book.toml").write_text('warehouse = "spark_catalog.`pricing`"')
    warehouse = open_warehouse(load("book.toml"), None, False)
    with warehouse.running("job", {}) as run:
        run.write("b", spark.range(3))
    assert open_table("pricing.b", "b").frame.first().run_id == run.run_id
    assert fingerprint(spark, Source(table="pricing.b")).startswith("delta version 0, at ")
    for slip in ("pricng", "no-catalog.pricing", "`results`"):
        with pytest.raises(SetupError, match="Create the schema"):
            Warehouse(slip)

    spark.sql("CREATE TABLE pricing.risk_groups (mine INT) USING delta")
    with pytest.raises(InputError, match="risk_groups, which lossml did not make"):
        warehouse.store.write("risk_groups", spark.range(1), "overwrite")

    # A user's property, and the retention that a killed cleaning leaves.
    feed = "delta.enableChangeDataFeed"
    properties = f"'{feed}' = 'true', '{FILE_RETENTION}' = 'interval 1 hours'"
    spark.sql(f"ALTER TABLE pricing.b SET TBLPROPERTIES ({properties})")
    warehouse.store.write("b", spark.range(1), "overwrite")  # as a killed run would
    with Warehouse("pricing").running("job", {}) as run:
        run.merge("b", ["id"], np.array([], int), spark.range(3, 4))
    assert sorted(row.id for row in run.written("b").collect()) == [0, 1, 2, 3]
    kept = dict(spark.sql("SHOW TBLPROPERTIES pricing.b").collect())
    assert kept.items() >= (KEEP_EVERY_VERSION | {feed: "true"}).items(), kept
