"""What a released lossml stored must open, whole, in this one."""

import shutil

import pandas as pd
import pytest

import lossml_jobs
from lossml_jobs.score import MODELS
from lossml_spark import InputError, RiskTreeModel, Warehouse


def test_every_table_of_a_format_1_warehouse_opens_and_it_takes_a_new_run(
    spark, format_1, tmp_path
):
    warehouse = Warehouse(shutil.copytree(format_1 / "warehouse", tmp_path / "copy"))
    stored = sorted((format_1 / "warehouse").iterdir())
    assert sorted([*warehouse.tables(), "severity_progress"]) == [folder.name for folder in stored]
    for name in warehouse.tables():
        rows, frame = pd.read_parquet(format_1 / "warehouse" / name), warehouse.read(name)
        assert (frame.columns, len(frame.collect())) == (list(rows), len(rows))
    with warehouse.running("later", {}) as run:
        run.write("copy", run.read("risk_groups"))
    assert [row.job for row in warehouse.read("runs").collect()][::7] == ["exposure", "later"]


@pytest.mark.parametrize("job", ["risk_tree", "severity", "premium", "claim_reserve"])
def test_a_format_1_model_scores_as_it_did(spark, format_1, job):
    model = MODELS[job].load(format_1 / "models" / f"{job}.json")
    assert MODELS[job].load(Warehouse(format_1 / "warehouse")).to_json() == model.to_json()
    expected = pd.read_parquet(format_1 / "models" / job)
    name = {"severity": "liability_claims", "claim_reserve": "injury_claims"}.get(job, "policies")
    rows, payments = (
        spark.read.parquet(str(format_1 / "inputs" / own)) for own in (name, "injury_payments")
    )
    scored = model.transform(rows, *[payments] * (job == "claim_reserve"))
    found = scored.orderBy(*rows.columns).limit(len(expected)).toPandas()
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-9)


def test_a_format_1_warehouse_takes_a_refresh(spark, format_1, tmp_path):
    folder = shutil.copytree(format_1 / "warehouse", tmp_path / "copy")
    before = Warehouse(folder).read("exposure_records").drop("run_id").toPandas()
    sources = [f'{n} = "{format_1 / "inputs" / n}"' for n in ("policies", "claims")]
    (config := tmp_path / "book.toml").write_text("\n".join(["[exposure]", *sources]))
    for as_of in ("2024-12-30", "2024-12-31"):
        changes = [f"exposure.as_of={as_of}", "report=false"]
        warehouse = lossml_jobs.run(config, folder, changes=changes)
    assert "Refreshed" in warehouse.log.entries()[-1].findings["notes"][-1]
    after = warehouse.read("exposure_records").toPandas()[list(before)]
    # Claims of one day are no longer prior to each other.
    same = [name for name in before if name != "prior_claims"]
    before, after = (own.sort_values(same, ignore_index=True) for own in (before, after))
    pd.testing.assert_frame_equal(after[same], before[same])
    assert set(before["days"][after["prior_claims"] != before["prior_claims"]]) <= {0}


def test_a_later_format_is_refused(format_1):
    text = (format_1 / "models/risk_tree.json").read_text()
    with pytest.raises(InputError, match="has format 99"):
        RiskTreeModel.from_json(text.replace('"format_version": 1', '"format_version": 99'))
