"""The delta-spark half of test_warehouse: extend the given warehouse, then use a catalog."""

import sys

from pyspark.sql import functions as F

from lossml_jobs.demo import SMALL_DATA
from lossml_spark import Source, Warehouse, get_spark
from lossml_spark.sources.fingerprint import fingerprint
from lossml_spark.sources.source import open_table

if __name__ == "__main__":
    spark = get_spark(delta_jars=True, settings=SMALL_DATA)
    with Warehouse(sys.argv[1]).running("job", {}) as run:
        earlier = run.read("a")
        run.write("a", earlier.union(earlier.withColumn("written by", F.lit("jars"))))
        run.write("born_with_jars", spark.range(1))

    spark.sql("CREATE SCHEMA pricing")
    with Warehouse("pricing").running("job", {}) as run:
        run.write("b", spark.range(3))
    assert Warehouse("pricing").read("b").count() == 3
    assert open_table("pricing.b", "b").frame.first().run_id == run.run_id
    assert fingerprint(spark, Source(table="pricing.b")).startswith("delta version 0, at ")
