"""How near the chosen severity model comes to a simulated truth, and how it does on real claims.

Every likelihood here is computed claim by claim with scipy, apart from lossml's own sums.

    python benchmarks/severity_accuracy.py [simulated | no-signal | real]
"""

import json
import sys

import numpy as np
import pandas as pd
from scipy.stats import norm

import texas
from harness import DATA
from lossml_spark import SeverityCurves, get_spark
from lossml_spark.core.frames import to_spark
from lossml_spark.simulate.liability import simulate_liability

SEEDS, CLAIMS = range(5), 49_435
KEYS = ["county", "business_class"]
METHODS = {
    "knn": {"neighbors": [1000, 2500, 4000]},
    "kernel": {"bandwidth": [0.5, 2], "prior_claims": [3, 30]},
    "rvm": {"bandwidth": [50], "prior_claims": [3, 30]},
}
GUIDED = {"search": "guided", "clusters": [4, 8, 15], "distance": "mahalanobis", **METHODS}


def nll(claims: pd.DataFrame, mu: np.ndarray, sigma: np.ndarray) -> float:
    exact = norm.logpdf(claims["log"], mu, sigma) - claims["log"]
    own = np.where(claims["censored"], norm.logsf(claims["log"], mu, sigma), exact)
    return -float(np.sum(own - norm.logsf(claims["floor"], mu, sigma)))


def nll_by_segment(claims: pd.DataFrame, curves: pd.DataFrame, keys: list[str]) -> float:
    own = claims[keys].merge(curves, how="left", on=keys)
    return nll(claims, own["mu"].to_numpy(), own["sigma"].to_numpy())


def coverage(segments: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    true = segments[KEYS].merge(truth, on=KEYS)
    inside = {
        p: true[p].between(segments[f"segment_{p}_low"], segments[f"segment_{p}_high"])
        for p in ("mu", "sigma")
    }
    return {f"{name} covered": covered.mean() for name, covered in inside.items()}


def simulated() -> None:
    books, covered = [], []
    for seed in SEEDS:
        # Claims depend only on their id, so those past the book's own are a fresh sample.
        book, estimator = (
            simulate_liability(get_spark(), 11 * CLAIMS, seed=seed),
            texas.curves(seed, sweep=GUIDED),
        )
        own, universe = (
            book.claims.where(f"claim_id <= {CLAIMS}").cache(),
            [book.counties, book.classes],
        )
        model = estimator.fit(own, universe)
        claims = texas.trended(texas.with_draws(book.claims, estimator))
        is_own = claims["claim_id"] <= CLAIMS
        chosen = model.summary.tables["sweep"].query("chosen").iloc[0]
        row = {"method": chosen["method"]}
        for name, held_out in (
            ("test", claims[is_own & (claims["draw"] >= 0.9)]),
            ("fresh", claims[~is_own]),
        ):
            flat = nll(held_out, *model.one_curve)
            row[f"{name} gap"] = flat - nll_by_segment(held_out, book.truth, KEYS)
            row[f"{name} gain"] = flat - nll_by_segment(held_out, model.segments, KEYS)
        fresh = claims[~is_own].merge(model.segments[[*KEYS, "mu", "sigma"]])
        low, high = (
            (bound - fresh["mu"]) / fresh["sigma"]
            for bound in (fresh["floor"], np.log(fresh["policy_limit"]))
        )
        between = np.exp(fresh["mu"] + fresh["sigma"] ** 2 / 2) * (
            norm.cdf(high - fresh["sigma"]) - norm.cdf(low - fresh["sigma"])
        )
        expected = (between + fresh["policy_limit"] * norm.sf(high)) / norm.sf(low)
        row["fresh A/E"] = np.exp(fresh["log"]).sum() / expected.sum()
        books.append(row | coverage(model.segments, book.truth))
        weights = json.loads(chosen["weights"])
        for method, grid in METHODS.items():
            sweep = {"weights": weights, "clusters": 8, "min_evidence": 0, method: grid}
            alone = texas.curves(seed, sweep=sweep).fit(own, universe)
            covered.append({"method": method} | coverage(alone.segments, book.truth))
    table = pd.DataFrame(books)
    print(table.round(3).to_string())
    for name in ("test", "fresh"):
        print(
            f"Share of the gap closed on {name} claims: "
            f"{table[f'{name} gain'].sum() / table[f'{name} gap'].sum():.1%}"
        )
    print(pd.DataFrame(covered).groupby("method").mean().round(2))


def no_signal() -> None:
    for seed in SEEDS:
        book = simulate_liability(get_spark(), seed=seed, signal=0)
        model = texas.curves(seed, sweep=GUIDED).fit(book.claims, [book.counties, book.classes])
        evidence = model.summary.metrics.query("metric == 'evidence'")["value"].item()
        scenarios = len(model.summary.tables["sweep"])
        print(
            f"seed {seed}: {scenarios} scenarios, evidence {evidence:.1f}, "
            f"{len(model.clusters)} clusters",
            flush=True,
        )


def real_books() -> dict[str, tuple[pd.DataFrame, list[str], list[str]]]:
    belgian = pd.read_parquet(DATA / "bemtpl97.parquet").query("nclaims == 1", engine="python")
    wisconsin = pd.read_csv(DATA / "wisconsin_property_claims.csv").drop_duplicates()
    wisconsin = wisconsin.rename(columns={"Claim": "amount"}).query("amount > 0")
    keys = ["CountyCode", "EntityType", "CoverageCode"]
    return {
        "beMTPL97": (belgian, ["postcode", "coverage"], ["lat", "long", "coverage"]),
        "Wisconsin": (wisconsin, keys, keys),
    }


def rivals(
    train: pd.DataFrame, test: pd.DataFrame, keys: list[str], features: list[str]
) -> dict[str, float]:
    """A segment with under ten training claims, or no spread, takes the one curve."""
    mu, sigma = train["log"].mean(), train["log"].std(ddof=0)
    own = (
        train.groupby(keys)["log"]
        .agg(mu="mean", sigma="std", claims="size")
        .query("claims >= 10 and sigma > 0")
    )
    own = test[keys].merge(own.reset_index(), how="left").fillna({"mu": mu, "sigma": sigma})
    design = (
        pd.get_dummies(pd.concat([train, test])[features])
        .astype(float)
        .assign(constant=1.0)
        .to_numpy()
    )
    fitted = design @ np.linalg.lstsq(design[: len(train)], train["log"], rcond=None)[0]
    return {
        "one curve": nll(test, mu, sigma),
        "curve per segment": nll(test, own["mu"].to_numpy(), own["sigma"].to_numpy()),
        "lognormal regression": nll(
            test, fitted[len(train) :], np.std(train["log"] - fitted[: len(train)])
        ),
    }


def real() -> None:
    sweep = GUIDED | {"knn": {"neighbors": [100, 250, 1000, 2500]}}
    for name, (claims, keys, features) in real_books().items():
        claims = claims[[*dict.fromkeys([*keys, *features, "amount"])]].astype(
            dict.fromkeys(keys, str)
        )
        frame, runs = to_spark(get_spark(), claims.assign(claim_id=range(len(claims)))), []
        for seed in SEEDS:
            estimator = SeverityCurves(segments=keys, features=features, sweep=sweep, seed=seed)
            model, rows = estimator.fit(frame), texas.with_draws(frame, estimator)
            rows = rows.assign(log=np.log(rows["amount"]), censored=False, floor=-np.inf)
            train, test = rows[rows["draw"] < 0.7], rows[rows["draw"] >= 0.9]
            scores = {"MLAPE": nll_by_segment(test, model.segments, keys)} | rivals(
                train, test, keys, features
            )
            runs.append(pd.Series(scores) / len(test))
        table = pd.DataFrame(runs)
        change = table.sub(table["one curve"], axis=0)
        print(f"{name}, {len(claims):,} claims: test NLL per claim over five splits")
        print(
            pd.DataFrame(
                {"mean": table.mean(), "change": change.mean(), "its se": change.sem()}
            ).round(4),
            flush=True,
        )


if __name__ == "__main__":
    {"simulated": simulated, "no-signal": no_signal, "real": real}[
        sys.argv[1] if sys.argv[1:] else "simulated"
    ]()
