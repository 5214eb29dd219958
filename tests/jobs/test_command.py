import random

import pytest

from lossml_jobs.configuration import load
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
