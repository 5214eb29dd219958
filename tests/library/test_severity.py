from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from lossml_spark import ConfigError, InputError, SeverityCurves, SeverityModel, Warehouse
from lossml_spark.core.frames import to_spark
from lossml_spark.evaluation.splits import draw
from lossml_spark.severity import factors, sweep
from lossml_spark.severity.claims import read_claims, trended
from lossml_spark.severity.search import choose, one_curve
from lossml_spark.simulate.liability import simulate_liability
from lossml_udfs.severity.scenarios import Regression, Scenario
from oracles import mlape

KEYS = ["county", "business_class"]
SWEEP = {
    "clusters": [3, 6],
    "knn": {"neighbors": [1500]},
    "kernel": {"bandwidth": [1], "prior_claims": [10]},
    "rvm": {"bandwidth": [50], "prior_claims": [10]},
}


def curves(**changes):
    settings = {
        "segments": KEYS,
        "features": ["pct_agriculture", "longitude", "injury_rate"],
        "truncation": 10_000,
        "trend": {"rate": 0.0947, "to_year": 2012},
        "columns": {"amount": "indemnity", "limit": "policy_limit", "date": "close_date"},
        "sweep": SWEEP,
    }
    return SeverityCurves(**settings | changes)


@pytest.fixture(scope="module")
def book(spark):
    book = simulate_liability(spark, 20_000, counties=60, classes=10, signal=2)
    book.claims.cache()
    return book


@pytest.fixture(scope="module")
def universe(book):
    return [book.counties, book.classes]


@pytest.fixture(scope="module")
def saved(spark, tmp_path_factory):
    return Warehouse(tmp_path_factory.mktemp("progress"))


@pytest.fixture(scope="module")
def model(book, universe, saved):
    return curves(refit=False).fit(book.claims, universe, checkpoint=saved)


def figures(model, split):
    return model.summary.metrics.query("split == @split").set_index("metric")["value"]


def test_planted_curves_are_recovered_and_test_figures_match_the_oracle(book, model):
    claims = book.claims.withColumn("draw", draw(0, [F.col("claim_id").cast("string")])).toPandas()
    factor = 1.0947 ** (2012 - pd.to_datetime(claims["close_date"]).dt.year)
    amount = np.minimum(claims["indemnity"] * factor, claims["policy_limit"])
    claims = claims.assign(
        amount=amount, censored=amount >= claims["policy_limit"], truncation=1e4 * factor
    )

    def nll(rows, table):
        return mlape.nll(rows, *rows[KEYS].merge(table, how="left")[["mu", "sigma"]].to_numpy().T)

    test, reported = claims.query("draw >= 0.9"), figures(model, "test")
    curve = mlape.fit(claims.query("draw < 0.7"))
    assert reported["claims"] == len(test) == pytest.approx(2000, rel=0.1)
    assert reported["nll"] == pytest.approx(nll(test, model.segments), abs=1e-6)
    assert reported["one_curve_nll"] == pytest.approx(mlape.nll(test, *curve), abs=1e-3)
    chosen = model.summary.tables["sweep"].query("chosen")
    assert chosen["validation_nll"].item() == pytest.approx(
        nll(claims.query("0.7 <= draw < 0.9"), model.segments), abs=1e-4
    )
    held_out = claims.query("draw >= 0.7")
    flat = mlape.nll(held_out, *curve)
    assert flat - nll(held_out, model.segments) > 0.7 * (flat - nll(held_out, book.truth))
    mu, sigma = test[KEYS].merge(model.segments, how="left")[["mu", "sigma"]].to_numpy().T
    expected = mlape.capped_mean(mu, sigma, test["truncation"], test["policy_limit"]).sum()
    assert reported["actual_to_expected"] == pytest.approx(test["amount"].sum() / expected)
    assert model.summary.warnings == []
    assert (model.summary.tables["sweep"]["segments_fitted"] == 600).all()
    assert model.segments["claims"].sum() == 20_000
    assert model.segments.eval("segment_mu_low < segment_mu < segment_mu_high").all()


def test_the_same_curves_for_any_row_order_and_partitioning(book, model, monkeypatch):
    monkeypatch.setattr(sweep, "task_slots", lambda spark: 1)
    tables = [table.orderBy(F.rand(1)).repartition(3) for table in (book.classes, book.counties)]
    again = curves(refit=False).fit(book.claims.orderBy(F.rand(2)).repartition(5), tables)
    pd.testing.assert_frame_equal(again.segments, model.segments, rtol=1e-6)
    pd.testing.assert_frame_equal(again.ilfs(), model.ilfs(), rtol=1e-5)
    pd.testing.assert_frame_equal(
        again.summary.tables["sweep"], model.summary.tables["sweep"], rtol=1e-5
    )


def test_a_killed_sweep_resumes_and_changed_data_does_not(
    book, universe, model, saved, monkeypatch
):
    computed, wave = [], sweep.Sweeper._wave

    def counting(self, groups):
        scores = wave(self, groups)
        computed.extend(scores)
        return scores

    def save_and_die(self, scores, save=sweep.Checkpoint.save):
        save(self, scores)
        raise KeyboardInterrupt

    monkeypatch.setattr(sweep.Sweeper, "_wave", counting)
    wider = curves(sweep=SWEEP | {"knn": {"neighbors": [1500, 500]}})
    with monkeypatch.context() as patch:
        patch.setattr(sweep.Checkpoint, "save", save_and_die)
        with pytest.raises(KeyboardInterrupt):
            wider.fit(book.claims, universe, checkpoint=saved)
    assert [scenario.regression.neighbors for scenario in computed] == [500, 500]
    refitted = wider.fit(book.claims, universe, checkpoint=saved)
    assert len(refitted.summary.tables["sweep"]) == 9
    # By default the test is of the training claims' model, and all claims are in the published one.
    assert figures(refitted, "test")["one_curve_nll"] == pytest.approx(
        figures(model, "test")["one_curve_nll"]
    )
    assert refitted._predictor.training.claims.sum() == refitted.prices.book.claims == 20_000
    assert len(computed) == 2
    with monkeypatch.context() as patch:
        patch.setattr(sweep.Checkpoint, "save", save_and_die)
        with pytest.raises(KeyboardInterrupt):
            curves().fit(book.claims.where("claim_id != 77"), universe, checkpoint=saved)
    assert len(computed) == 2 + 7


def test_scoring_known_and_new_segments_after_reloading(spark, book, model, tmp_path):
    model.save(tmp_path / "curves.json")
    loaded = SeverityModel.load(tmp_path / "curves.json")
    pd.testing.assert_frame_equal(loaded.segments, model.segments, check_exact=True)
    known = model.segments.iloc[[5, 300]]
    given = known[[*KEYS, "pct_agriculture", "longitude", "injury_rate"]]
    rows = pd.concat(
        [given, given.assign(county="new"), given[:1].assign(county="1", longitude=np.nan)]
    )
    scored = (
        loaded.transform(to_spark(spark, rows.assign(row=range(5)))).toPandas().sort_values("row")
    )
    for name in ("cluster", "mu", "segment_mu", "segment_sigma_high"):
        assert scored[name][:4].tolist() == pytest.approx(known[name].tolist() * 2)
    assert scored["fallback"].tolist() == [
        *[None] * 2,
        *["new segment, fitted from its features"] * 2,
        "new segment, and longitude is empty",
    ]


def test_limit_factors_and_their_range(model):
    from scipy.stats import lognorm

    def ilf(mu, sigma):
        curve = lognorm(sigma, scale=np.exp(mu))
        lev = [curve.expect(lb=0, ub=limit) + limit * curve.sf(limit) for limit in (1e5, 7.5e5)]
        return lev[1] / lev[0]

    row = model.ilfs([7.5e5], base_limit=1e5).iloc[0]
    assert row["lognormal_ilf"] == pytest.approx(ilf(*model.clusters.loc[0, ["mu", "sigma"]]))
    filed = model.rating_tables()["curves"].query("cluster == 1").set_index("parameter")["value"]
    assert row["ilf_low"] < row["ilf"] == pytest.approx(ilf(filed["mu"], filed["sigma"]))
    own = model.segments.query("cluster == 1")[["segment_mu", "segment_sigma"]].to_numpy()[:3]
    assert all(
        row["lognormal_least"] - 1e-6 <= ilf(*curve) <= row["lognormal_most"] + 1e-6
        for curve in own
    )


def test_territory_relativities_ignore_a_territorys_own_mix():
    segments = pd.DataFrame({"area": [*"aabb"], "class": [*"xyxy"], "exposure": [90.0, 10, 10, 90]})
    segments = segments.assign(frequency=[0.1, 0.3, 0.2, 0.6], claims=1)
    relativity = factors.frequency_relativities(segments, ["area", "class"], "area")["relativity"]
    assert relativity.tolist() == pytest.approx([0.4 / 0.68, 0.8 / 0.68])


def test_trend_moves_truncation_but_not_limits(spark):
    rows = [
        (50.0, False, 10.0, 200.0, 2010),
        (60.0, False, 10.0, 100.0, 2011),
        (100.0, False, 10.0, 100.0, 2013),
    ]
    claims = spark.createDataFrame(rows, ["amount", "censored", "truncation", "limit", "year"])
    assert [row[:4] for row in trended(claims, 1.0, 2012).collect()] == [
        (200.0, True, 40.0, 200.0),
        (100.0, True, 20.0, 100.0),
        (50.0, True, 5.0, 100.0),
    ]


def test_no_signal_is_not_claimed_and_a_failed_scenario_stops_nothing(spark):
    book = simulate_liability(spark, 8000, counties=40, classes=8, signal=0)
    grid = {
        "search": "guided",
        "clusters": 3,
        "knn": {"neighbors": 800},
        "outliers": ["keep", {"remove": 1}],
    }
    model = curves(sweep=grid, trend={"to_year": 2012}).fit(
        book.claims, [book.counties, book.classes]
    )
    table = model.summary.tables["sweep"]
    assert table.query("chosen")["method"].item() == "one_curve"
    assert model.clusters[["mu", "sigma"]].to_numpy() == pytest.approx(
        np.array([[10.72, 1.47]]), abs=0.12
    )
    assert (table["error"].notna() == (table["outliers"] == "remove above 1")).all()
    assert {'{"longitude": 1.0}', '{"injury_rate": 1.0}'} < set(table["weights"])
    assert figures(model, "train")["trend_rate"] == pytest.approx(0.0947, abs=0.03)


def test_cross_validation_the_sequential_update_and_a_prior(spark):
    book = simulate_liability(spark, 3000, counties=8, classes=6, signal=3)
    grid = {
        "clusters": 4,
        "kernel": {"bandwidth": 5e-9, "prior_claims": 50},
        "folds": 3,
        "min_evidence": 0,
    }
    estimator = curves(sweep=grid, update="sequential", tolerance=0.02)
    model = estimator.fit(
        book.claims, [book.counties, book.classes], prior=to_spark(spark, book.truth)
    )
    both = model.segments.merge(book.truth, on=KEYS, suffixes=("", "_true")).query("claims > 5")
    assert (both["segment_mu"] - both["mu_true"]).abs().mean() < 0.1
    train, table = figures(model, "train"), model.summary.tables["sweep"]
    assert train["claims"] == pytest.approx(2700, rel=0.03)
    assert train["prior_nll"] < train["one_curve_nll"] - 20
    # Each claim outside the test split is held out once.
    assert table["validation_nll"][0] == pytest.approx(train["one_curve_nll"], abs=15)


def test_poisson_frequencies(spark):
    rng = np.random.default_rng(0)
    zone, years = rng.integers(0, 20, 20_000), rng.uniform(0.2, 1, 20_000)
    counts = rng.poisson(np.where(zone < 10, 0.1, 0.3) * years)
    rows = pd.DataFrame(
        {
            "zone": zone,
            "side": np.where(zone < 10, "w", "e"),
            "exposure": years,
            "claim_count": counts,
        }
    )
    grid = SWEEP | {
        "clusters": 2,
        "gp": True,
        "knn": {"neighbors": 200},
        "distance": ["euclidean", "mahalanobis"],
    }
    model = SeverityCurves(segments="zone", features="side", family="poisson", sweep=grid).fit(
        to_spark(spark, rows)
    )
    assert model.clusters["frequency"].tolist() == pytest.approx([0.1, 0.3], rel=0.1)
    assert model.clusters["claims"].sum() == counts.sum()
    assert model.summary.tables["sweep"]["error"].isna().all()
    assert SeverityModel.from_json(model.to_json()).territories()[
        "relativity"
    ].max() == pytest.approx(1.5, rel=0.1)


def test_the_simplest_within_one_standard_error_is_offered():
    noise, settings = np.tile([1.0, -1.0], 10), curves()
    knn = Regression("knn", (1.0, 1.0, 1.0), neighbors=50)
    best, simple, poor = (Scenario(knn, clusters) for clusters in (8, 4, 2))
    batches = {
        one_curve(settings): noise + 1,
        best: 0 * noise,
        simple: noise + 0.1,
        poor: noise + 0.5,
    }
    scores = {
        s: {"batch_nll": nll.tolist(), "clusters_found": s.clusters} for s, nll in batches.items()
    }
    choice = choose(scores, settings)
    assert (choice.best, choice.simplest, choice.chosen) == (best, simple, best)
    assert choice.evidence == pytest.approx(20 / (noise.std(ddof=1) * np.sqrt(20)))
    assert choose(scores, curves(sweep={"choose": "simplest"})).chosen == simple
    assert choose(scores, curves(sweep={"min_evidence": 5})).chosen == one_curve(settings)


def test_what_cannot_be_fitted_is_refused_with_the_cause(book, universe):
    with pytest.raises(ConfigError, match=r"up to 6 scenarios.*max_scenarios is 5"):
        curves(sweep=SWEEP | {"max_scenarios": 5}).fit("never read.csv")
    with pytest.raises(InputError, match=r"more than max_segments \(599\)"):
        curves(max_segments=599).fit(book.claims, universe)
    with pytest.raises(InputError, match="policy_limit must be the same throughout a segment"):
        curves(features=["policy_limit"]).fit(book.claims)
    with pytest.raises(InputError, match="county, business_class is not in the universe"):
        curves().fit(book.claims, [book.counties.where("county != '001'"), book.classes])


@pytest.mark.parametrize(
    ("territory", "expected"), [("state", [0.5, 1.5]), ("county", [0.4, 0.8, 1.2, 1.8])]
)
def test_nested_keys_are_compared_with_the_whole_book(territory, expected):
    segments = pd.DataFrame({"state": [*"aabb"], "county": [*"wxyz"], "exposure": [3.0, 1, 2, 2]})
    segments = segments.assign(frequency=[0.4, 0.8, 1.2, 1.8], claims=1)
    found = factors.frequency_relativities(segments, ["state", "county"], territory)
    assert found["relativity"].tolist() == pytest.approx(expected)


def test_open_claims_and_placeholder_dates_are_not_fitted(spark):
    rows = [
        ("a", 1.0, 100.0, 2020, "closed"),
        ("a", 1.0, 5e3, None, "open"),
        ("a", 1.0, 70.0, 9999, "closed"),
    ]
    claims = spark.createDataFrame(
        rows, "zone string, x double, amount double, year int, claim_status string"
    )
    settings = SeverityCurves(
        segments="zone", features="x", trend={"rate": 0.05}, columns={"date": "year"}
    )
    with ExitStack() as cache:
        read = read_claims(claims, [], settings, cache)
        assert [row.amount for row in read.frame.collect()] == [100]
    assert [note.partition(" The results")[0] for note in read.screening.findings.notes[:2]] == [
        "claims: 1 row still open, not counted.",
        "claims: 1 of 3 rows rejected: year looks like a placeholder (1). They hold 70.00 of "
        "losses.",
    ]
    assert "leave out 1 open claim" in read.screening.findings.warnings[-2]
    assert "already hold 97% of the losses" in read.screening.findings.warnings[-1]


def test_one_lucky_scenario_among_many_is_not_evidence():
    settings, noise = curves(), np.tile([0.3, -0.3], 10)
    grid = [Scenario(Regression("knn", (1.0, 1.0, 1.0), neighbors=k), 2) for k in range(2, 1000)]
    batches = dict.fromkeys(grid, noise + 0.1) | {
        one_curve(settings): 0 * noise,
        grid[0]: noise - 0.25,
    }
    choice = choose(
        {s: {"batch_nll": nll.tolist(), "clusters_found": 2} for s, nll in batches.items()},
        settings,
    )
    assert (choice.best, choice.chosen) == (grid[0], one_curve(settings))
