"""What test_delta_spark submits."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lossml_jobs.configuration import load
from lossml_jobs.runner import run_jobs
from lossml_spark import InputError, Warehouse, get_spark, write_report
from lossml_spark.storage.commits import KEEP_EVERY_VERSION

FEED = "delta.enableChangeDataFeed"
spark, config = get_spark(), Path(sys.argv[1])
spark.sql("CREATE SCHEMA pricing")
warehouse = Warehouse("pricing")


def night(day):
    own, settings = Warehouse("pricing", spark), load(config, [f"exposure.as_of=2024-12-{day}"])
    run_jobs(settings, ["exposure"], own)
    job = settings.exposure
    (run,) = (
        entry for entry in own.log.entries() if entry.configuration.get("as_of") == str(job.as_of)
    )
    assert run.findings["notes"][-1].startswith("Refreshed")
    with job.build(job.policies, job.claims) as full:
        stored = own.read("exposure_records", run.run_id).drop("run_id").collect()
        assert sorted(map(repr, stored)) == sorted(map(repr, full.records.collect()))


run_jobs(load(config), ["exposure"], warehouse)
run_jobs(load(config), ["exposure"], warehouse)
assert [entry.status for entry in warehouse.log.entries()] == ["complete", "skipped"]
spark.sql(f"ALTER TABLE pricing.exposure_records SET TBLPROPERTIES ('{FEED}' = 'true')")
night(30)
assert spark.sql("DESCRIBE HISTORY pricing.exposure_records").first().operation == "MERGE"
merged = warehouse.log.entries()[-1].run_id

with pytest.raises(RuntimeError), warehouse.running("exposure", {}) as failed:
    failed.write("exposure_records", failed.read_last("exposure_records").limit(1))
    raise RuntimeError("no power")
night(29)

with ThreadPoolExecutor() as both:
    list(both.map(night, [28, 27]))

records = warehouse.read("exposure_records").count()
assert warehouse.clean(keep_days=0) > 0
assert warehouse.read("exposure_records").count() == records
with pytest.raises(InputError, match="deleted by lossml clean"):
    warehouse.read("exposure_records", merged)
night(25)
kept = dict(spark.sql("SHOW TBLPROPERTIES pricing.exposure_records").collect())
assert kept.items() >= (KEEP_EVERY_VERSION | {FEED: "true"}).items()
assert "Exposure" in Path(write_report(warehouse, "report.html")).read_text("utf-8")
print("Every night was right.")
