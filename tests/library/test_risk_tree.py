import json
import random
import sqlite3

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from scipy import stats

from lossml_spark import ConfigError, ExposureBuilder, InputError, RiskTree, RiskTreeModel, evaluate
from lossml_spark.core.frames import to_spark
from lossml_spark.experience.dialects import TrainedFeature
from lossml_spark.risk_tree.rules import rules
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.simulate.motor import AS_OF, GROUPS, TRUE_GROUP, simulate_motor
from lossml_udfs.risk_tree.tree import Node, Split
from oracles import probe

TREE = RiskTree(max_error=0.12, cap=30_000, columns={"annual_premium": "annual_premium"})


@pytest.fixture(scope="module")
def records(spark, tmp_path_factory):
    book, path = simulate_motor(spark, 40_000), str(tmp_path_factory.mktemp("motor") / "records")
    with ExposureBuilder(as_of=AS_OF, period="year").build(book.policies, book.claims) as built:
        assert built.rejects.isEmpty()
        built.records.write.parquet(path)
    return spark.read.parquet(path)


@pytest.fixture(scope="module")
def model(records):
    return TREE.fit(records)


@pytest.fixture(scope="module")
def scored(model, records):
    return model.transform(records.withColumn("planted", F.expr(TRUE_GROUP))).toPandas()


def test_planted_groups_are_recovered(model, scored):
    planted = scored.groupby("group_id")["planted"].unique()
    assert all(len(found) == 1 for found in planted)
    assert len(planted) <= len(GROUPS) + 3
    for group, (number,) in zip(model.groups.itertuples(), planted, strict=True):
        assert group.pure_premium == pytest.approx(GROUPS[number].pure_premium, rel=3.5 * group.fse)
    assert model.summary.tables["importance"]["feature"][0] == "driver_age"


def test_group_figures_match_the_records_that_transform_sends_there(model, scored):
    load = (scored["claim_amount"].sum() / scored["claim_amount"].clip(upper=30_000).sum()) - 1
    assert load > 0
    for group, (_, rows) in zip(model.groups.itertuples(), scored.groupby("group_id"), strict=True):
        amounts, years = rows["claim_amount"].dropna().clip(upper=30_000), rows["exposure"].sum()
        claims = (rows["claim_status"] != "none").sum()
        expected = {
            "exposure": years,
            "claims": claims,
            "frequency": claims / years,
            "mu_log": np.log(amounts).mean(),
            "sigma_log": np.log(amounts).std(),
            "severity": amounts.mean(),
            "fse": np.sqrt(1 / claims + amounts.var() / amounts.mean() ** 2 / len(amounts)),
            "frequency_low": stats.chi2.ppf(0.05, 2 * claims) / 2 / years,
            "severity_high": amounts.mean() + 1.6448536 * amounts.sem(),
            "aggregate_mean": claims * amounts.mean(),
            "aggregate_sd": np.sqrt(claims * (amounts.var() + amounts.mean() ** 2)),
            "large_loss_load": load,
            "loss_ratio": claims
            * amounts.mean()
            * (1 + load)
            / (rows["annual_premium"] @ rows["exposure"]),
        }
        assert {name: getattr(group, name) for name in expected} == pytest.approx(expected)
        assert (rows["pure_premium"] == group.pure_premium).all()
        quantiles = model.summary.tables["qq"].query(
            "group_id == @group.group_id and probability == 0.5"
        )
        assert quantiles["observed"].item() == pytest.approx(np.log(amounts.median()), abs=0.05)


def test_the_same_tree_for_any_row_order_and_partitioning(model, records):
    again = TREE.fit(records.orderBy(F.rand(1)).repartition(7))
    pd.testing.assert_frame_equal(again.groups, model.groups, rtol=1e-9)
    pd.testing.assert_frame_equal(again.summary.metrics, model.summary.metrics, rtol=1e-9)


def test_a_saved_model_reloads_and_scores_identically(model, records, scored, tmp_path):
    model.save(tmp_path / "tree.json")
    loaded = RiskTreeModel.load(tmp_path / "tree.json")
    pd.testing.assert_frame_equal(loaded.groups, model.groups, check_exact=True)
    again = loaded.transform(records).toPandas()
    pd.testing.assert_frame_equal(again, scored.drop(columns="planted"), check_exact=True)
    with pytest.raises(InputError, match="format 99"):
        RiskTreeModel.from_json(json.dumps(json.loads(model.to_json()) | {"format_version": 99}))


def test_recalibration_keeps_branches_and_shows_what_moved(model, records, scored):
    dearer = records.where("period = '2021'").withColumn("claim_amount", F.col("claim_amount") * 2)
    moved = model.recalibrate(
        dearer.drop("colour" if "colour" not in model.rules() else ""), cap=None
    )
    assert moved.groups["rule"].tolist() == model.groups["rule"].tolist()
    expected = 2 * scored.query("period == '2021'").groupby("group_id")["claim_amount"].mean()
    assert moved.groups["severity"].tolist() == pytest.approx(expected.tolist())
    movement = moved.summary.tables["movement"]
    assert (movement["change"] > 0.3).all()
    assert movement["lost_credibility"].any()
    assert any(note.startswith("No longer credible") for note in moved.summary.notes)


def test_the_comparison_gives_mllib_as_many_leaves(records):
    tree = RiskTree(
        features=["driver_age", "vehicle", "area"], max_error=0.2, max_depth=2, compare=True
    )
    test = tree.fit(records).summary.metrics.query("split == 'test'")
    test = test.pivot(index="model", columns="metric", values="value")
    assert test["claims"].nunique() == 1
    assert (
        test["groups"][
            ["probe", "mllib_frequency", "mllib_severity", "mllib_pure_premium"]
        ].tolist()
        == [4] * 4
    )
    assert test["gini"]["mllib_frequency"] == pytest.approx(test["gini"]["probe"], abs=0.05)
    assert {"probe_12.5%", "probe_25%", "probe_50%"} < set(test.index)


def test_an_outcome_cannot_be_a_feature(records):
    with pytest.raises(ConfigError, match="days cannot be a feature"):
        RiskTree(features=["area", "days"]).fit(records)


def test_a_policys_premium_is_not_added_up_over_its_records(records):
    with pytest.raises(ConfigError, match=r"for a year, as columns\.annual_premium"):
        RiskTree(features="driver_age", columns={"premium": "annual_premium"}).fit(records)


def test_no_credible_split_is_explained_and_its_advice_works(spark):
    # With no policy id, equal rows must still be shared out among the splits.
    rows = [
        (a, 1.0, 1, 100.0 + 50 * (i % 7)) for a, n in (("x", 300), ("y", 100)) for i in range(n)
    ]
    rows += [("x", 1.0, 0, 0.0)] * 700 + [("y", 1.0, 0, 0.0)] * 900
    rows += [
        ("x", 1.0, 2, 400.0),
        ("x", 1.0, 1, None),
        ("x", 1.0, 1, 0.0),
        ("x", -1.0, 0, 0.0),
        ("x", 1.0, 0, 9.0),
    ]
    frame = spark.createDataFrame(
        rows, "area string, exposure double, claim_count int, claim_amount double"
    )
    whole = RiskTree(features="area").fit(frame)
    notes = " ".join(whole.summary.notes)
    assert whole.groups[["rule", "claims", "open_claims"]].to_numpy().tolist() == [
        ["all risks", 403, 1]
    ]
    for words in (
        "No split is credible",
        "at most 3.04%",
        "understates sigma",
        "1 row closed with no payment",
    ):
        assert words in notes
    assert {r.reason for r in whole.summary.rejects.collect()} == {
        "exposure is negative",
        "claim_amount is above 0 but there is no claim",
    }
    exposure = whole.summary.metrics.query("metric == 'exposure'")["value"]
    assert (exposure / exposure.sum()).tolist() == pytest.approx([0.7, 0.2, 0.1], abs=0.03)
    advised = float(notes.partition("What would help: max_error = ")[2].split()[0])
    assert len(RiskTree(features="area", max_error=advised).fit(frame).groups) == 2


def test_claims_in_their_own_table(spark):
    policies = [
        ("1", 1.0, 3, "a"),
        ("2", 0.5, 0, "a"),
        ("3", 1.0, 1, "b"),
        ("4", 1.0, 0, "b"),
        ("4", 1.0, 0, "a"),
    ]
    claims = [("1", 100.0), ("1", 300.0), ("2", None), ("3", 0.0), ("4", 5.0), ("9", 5.0)]
    whole = {"validation_share": 0, "test_share": 0, "max_reject_share": 0.5}
    tree = RiskTree(features="area", columns={"claim_count": "n"}, **whole)
    model = tree.fit(
        spark.createDataFrame(policies, "policy_id string, exposure double, n int, area string"),
        spark.createDataFrame(claims, "policy_id string, claim_amount double"),
    )
    assert model.groups[["exposure", "claims", "open_claims", "severity"]].to_numpy().tolist() == [
        [2.5, 4, 2, 200]
    ]
    assert model.summary.metrics.query("metric == 'records'")["value"].item() == 3
    assert sorted(r.reason for r in model.summary.rejects.collect()) == [
        "its policy was rejected",
        "no such policy",
        *["policy_id is repeated, so claims cannot be matched"] * 2,
    ]


LEVELS = [
    "O'Brien",
    'say "hi"',
    "a\\b",
    "a\\",
    "x y.z",
    "${env:HOME}",
    "é",
    "007",
    "7",
    "%",
    "');--",
    "two\nlines",
]
NUMBERS = [-1.5, 0.0, 0.1, 0.1 + 0.2, 1e-7, 3.0, 1e22]
FEATURES = [
    TrainedFeature('driver\'s "age"', True, "double", [], True),
    TrainedFeature("a.b `c` d", False, "string", LEVELS[:-1], True),
    TrainedFeature("select", False, "double", ["1", "2"], False),
]


def random_tree(rng, depth):
    if depth == 0 or rng.random() < 0.1:
        return Node()
    feature, missing_left = rng.randrange(3), rng.random() < 0.5
    if feature == 0:
        split = Split(0, rng.choice([*NUMBERS, None]), None, missing_left)
    else:
        known = FEATURES[feature].levels
        split = Split(
            feature,
            None,
            rng.sample(known, rng.randint(not missing_left, len(known) // 2)),
            missing_left,
        )
    return Node(split, (random_tree(rng, depth - 1), random_tree(rng, depth - 1)))


def model_of(root):
    count = len(root.leaves())
    rates = dict.fromkeys(
        ["frequency", "severity", "pure_premium", "loaded_pure_premium", "relativity"], 1.0
    )
    return RiskTreeModel(
        TreeSettings(), root, FEATURES, pd.DataFrame({"group_id": range(1, count + 1)} | rates)
    )


def in_rating_table(conditions, values):
    for condition in conditions.itertuples():
        value = values.get(condition.feature, "any")
        if value is None:
            holds = condition.takes_missing
        elif condition.levels or condition.except_levels:
            holds = (value in json.loads(condition.levels or condition.except_levels)) == bool(
                condition.levels
            )
        else:
            holds = condition.takes_values and (
                value == "any" or not (value <= condition.above or value > condition.up_to)
            )
        if not holds:
            return False
    return True


@pytest.mark.parametrize("seed", range(6))
def test_sql_and_rating_table_agree_with_transform(spark, seed):
    rng, names = random.Random(seed), [feature.name for feature in FEATURES]
    root = Node(Split(1, None, LEVELS[seed::2], False), (random_tree(rng, 4), random_tree(rng, 4)))
    model = model_of(root)
    rows = [
        (
            i,
            rng.choice([*NUMBERS, None, float("nan")]),
            rng.choice([*LEVELS, None, "", " 7 "]),
            rng.choice([1.0, 2.0, 3.0, None]),
        )
        for i in range(200)
    ]
    frame = spark.createDataFrame(rows, "id long, a double, b string, c double").toDF("id", *names)
    read = [
        (None if a != a else a, (b or "").strip() or None, c and str(int(c))) for _, a, b, c in rows
    ]
    expected = [probe.leaf_of(root, values) for values in read]
    found = (
        model.transform(frame).selectExpr("id", "group_id", f"{model.to_sql()} AS by_sql").collect()
    )
    assert [(row.group_id, row.by_sql) for row in sorted(found)] == [
        (leaf, leaf) for leaf in expected
    ]

    database = sqlite3.connect(":memory:")
    quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in names)
    database.execute(f"CREATE TABLE risks (id, {quoted})")
    database.executemany("INSERT INTO risks VALUES (?, ?, ?, ?)", rows)
    assert [
        g for (g,) in database.execute(f"SELECT {model.to_sql('ansi')} FROM risks ORDER BY id")
    ] == expected

    groups = list(model.rating_table().groupby("group_id"))
    for values, leaf in list(zip(read, expected, strict=True))[:25]:
        assert [
            g for g, own in groups if in_rating_table(own, dict(zip(names, values, strict=True)))
        ] == [leaf]


def test_fallbacks_are_named_and_rules_read_plainly(spark):
    by_level = Node(Split(2, None, ["1"], False), (Node(), Node()))
    root = Node(
        Split(0, 25.0, None, True), (by_level, Node(Split(0, 60.5, None, False), (Node(), Node())))
    )
    age = FEATURES[0].name
    assert rules(root, FEATURES) == [
        f'({age} <= 25 or missing) and select is "1"',
        f'({age} <= 25 or missing) and select is not "1"',
        f"25 < {age} <= 60.5",
        f"{age} > 60.5",
    ]
    frame = spark.createDataFrame([("20", 1.0), (None, 5.0), ("old", None)], [age, "select"])
    assert [(r.group_id, r.fallback) for r in model_of(root).transform(frame).collect()] == [
        (1, None),
        (2, f"{age} is missing; select has an unseen level"),
        (2, f"{age} is not a number; select is missing"),
    ]


def test_gini_and_lift_match_a_direct_calculation_with_ties(spark):
    rng = np.random.default_rng(0)
    rate, years = rng.integers(1, 9, 300) * 10.0, rng.random(300)
    loss = rng.gamma(0.5, rate * years)
    rows = pd.DataFrame({"pure_premium": rate, "exposure": years, "loss": loss})
    found = evaluate(to_spark(spark, rows), loss="loss")
    concordance = loss @ np.sign(rate[:, None] - rate) @ years
    assert found.gini == pytest.approx(concordance / loss.sum() / years.sum())
    assert found.actual_to_expected == pytest.approx(loss.sum() / (rate @ years))
    step = found.curves.set_index("prediction").loc[60.0]
    assert (step.lift_records, step.lift_loss) == pytest.approx(
        ((rate >= 60).mean(), loss[rate >= 60].sum() / loss.sum())
    )
    with pytest.raises(InputError, match="loss is empty"):
        evaluate(to_spark(spark, rows.assign(loss=rows["loss"].shift())), loss="loss")
