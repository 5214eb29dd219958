import os
import random
import re
import subprocess
import sys

import pytest

from lossml_jobs.configuration import load
from lossml_jobs.runner import reads_little
from lossml_spark import RiskTreeModel, Warehouse

CONFIG = """
warehouse = "out"
report = false
[exposure]
policies = "policies.csv"
claims = "claims.csv"
as_of = 2024-12-31
columns = { policy_id = "Policy No" }
[risk_tree]
max_error = 0.3
features = ["Home Area"]
"""


@pytest.fixture
def config(tmp_path):
    rng = random.Random(0)
    policies = [
        f"{i:05d},2024-01-01,2025-01-01,{'[bold]town' if i % 2 else 'farm'}" for i in range(1500)
    ]
    claims = [
        f"{i:05d},{i},2024-06-15,{rng.randint(500, 1500)}"
        for i in range(1500)
        if rng.random() < (0.5 if i % 2 else 0.15)
    ]
    (tmp_path / "policies.csv").write_text(
        "\n".join(["Policy No,start_date,end_date,Home Area", *policies])
    )
    (tmp_path / "claims.csv").write_text(
        "\n".join(["Policy No,claim_id,claim_date,claim_amount", *claims])
    )
    (tmp_path / "book.toml").write_text(CONFIG)
    return tmp_path / "book.toml"


def test_run_show_export_score_and_recalibrate(lossml, config, tmp_path):
    status, printed = lossml("run", "--config", config)
    assert status == 0
    assert "549,000 days" in printed
    assert "2 risk groups" in printed
    assert (
        '"[bold]town"' in lossml("show", "risk_groups", "--config", config, "--columns", "rule")[1]
    )
    assert lossml("export", "risk_tree", "--as", "sql", "--config", config)[1].startswith("CASE")

    (tmp_path / "tree.json").write_text(lossml("export", "risk_tree", "--config", config)[1])
    (tmp_path / "new.csv").write_text("quote,Home Area\n01,farm\n02,moon\n03,\n04,farm,extra\n")
    status, printed = lossml(
        "score", tmp_path / "new.csv", "--model", tmp_path / "tree.json", "--config", config
    )
    for words in (
        "3 rows scored",
        "1 row where Home Area is missing",
        "1 row where Home Area has an unseen level",
    ):
        assert words in printed
    warehouse = Warehouse(tmp_path / "out")
    scores, groups = (
        warehouse.read("risk_tree_scores").toPandas(),
        RiskTreeModel.load(warehouse).groups,
    )
    assert scores.set_index("quote")["pure_premium"]["01"] == groups["pure_premium"].min()
    assert warehouse.read("risk_tree_score_rejects").first().reason == "wrong number of fields"

    changes = ["--set", "risk_tree.recalibrate=true", "--set", "risk_tree.cap=1000"]
    assert lossml("risk-tree", "--config", config, *changes)[0] == 0
    assert all(-0.2 < row.change < -0.05 for row in warehouse.read("risk_tree_movement").collect())


def test_a_local_warehouse_is_read_and_a_run_is_skipped_without_java(lossml, config):
    with config.with_name("policies.csv").open("a") as file:
        file.write("\n9998,next spring,2025-01-01,farm\n9999,next spring,2025-01-01,farm")
    assert lossml("run", "--config", config)[0] == 0
    commands = [
        ["run"],
        ["show", "exposure_records", "--limit=2", "--columns=home area,start_date"],
        ["show", "runs", "--columns=job,status"],
        ["export", "risk_tree", "--as=sql"],
        ["report"],
        ["run", "--force"],
    ]
    calls = [f"main({[*own, '--config=book.toml']})" for own in commands]
    script = "\n".join(["from lossml_jobs.cli import main", *calls])
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=config.parent,
        env={"JAVA_HOME": "nowhere", "PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    printed = " ".join(done.stdout.split())
    assert printed.count("skipped, since nothing has changed") == 2
    assert "Home Area start_date" in printed
    assert "The first 2 of 6," in printed
    assert "exposure complete risk_tree complete exposure skipped risk_tree skipped" in printed
    assert "CASE" in printed
    page = (config.parent / "out/report.html").read_text("utf-8")
    assert re.search(r"start_date is not a date \(YYYY-MM-DD\)</td>\s*<td[^>]*>2<", page)
    assert "Spark needs Java" in done.stderr  # but only for the forced run


def test_only_jobs_that_start_from_small_files_get_a_small_session(config):
    assert reads_little(load(config), ["exposure", "risk_tree"])
    assert not reads_little(load(config), ["risk_tree"])
    assert not reads_little(load(config, ["exposure.claims=main.motor.claims"]), ["exposure"])
    config.with_name("claims.csv").write_bytes(bytes(2**22))
    assert not reads_little(load(config), ["exposure"])


def test_too_many_rejects_publish_nothing_but_can_be_seen(lossml, config, monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)  # pytest's workers set it, and text would fold
    with config.with_name("policies.csv").open("a") as file:
        file.writelines(f"\n{i},next spring,2025-01-01,farm" for i in range(100))
    status, printed = lossml("exposure", "--config", config)
    assert status == 2
    assert "policies.csv: 100 of 1,600 rows rejected: start_date is not a date" in printed
    assert "Traceback" not in printed
    assert lossml("show", "exposure_records", "--config", config)[0] == 2
    advice = printed.partition("See them all: lossml ")[2].split()
    assert "next spring" in lossml(*advice)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["run", "--set", "risk_tree.max_eror=1"],
            "risk_tree: unknown key 'max_eror'. Did you mean 'max_error'?",
        ),
        (
            ["run", "--set", "exposure.period=week"],
            "exposure.period: should be 'month', 'quarter' or 'year'",
        ),
        (["run", "--set", "exposure.as_of=20241231"], "exposure.as_of"),
        (["run", "--set", "cap"], "write it as section.key=value"),
        (["run", "--set", "exposure.policies=gone.csv"], "There is no file at"),
        (["severity"], "no [severity] section"),
        (["risk-tree"], "run the exposure job first"),
    ],
)
def test_bad_configuration_exits_with_2(lossml, config, arguments, message):
    status, printed = lossml(*arguments, "--config", config)
    assert status == 2
    assert message in printed


def test_weights_from_a_file_and_spark_settings(tmp_path):
    (tmp_path / "weights.csv").write_text("a;b\n1;\n2;0.5\n", encoding="utf-8-sig")
    (tmp_path / "c.toml").write_text(
        'spark = { driver.memory = "8g" }\n[severity]\nclaims = "c.csv"\nsegments = "s"\n'
        'features = ["a", "b"]\nsweep = { weights = "weights.csv" }'
    )
    loaded = load(tmp_path / "c.toml")
    assert loaded.severity.sweep.weights == [{"a": 1, "b": 0}, {"a": 2, "b": 0.5}]
    assert loaded.spark == {"spark.driver.memory": "8g"}
