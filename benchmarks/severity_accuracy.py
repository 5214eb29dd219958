"""How near the chosen severity model comes to a simulated truth, and how it does on real claims.

Every likelihood here is computed claim by claim with scipy, apart from lossml's own sums.

    python benchmarks/severity_accuracy.py [simulated | no-signal | real]
"""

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


def nll(claims: pd.DataFrame, mu: np.ndarray, sigma: np.ndarray) -> float:
    exact = norm.logpdf(claims["log"], mu, sigma) - claims["log"]
    own = np.where(claims["censored"], norm.logsf(claims["log"], mu, sigma), exact)
    return -float(np.sum(own - norm.logsf(claims["floor"], mu, sigma)))


def nll_by_segment(claims: pd.DataFrame, curves: pd.DataFrame, keys: list[str]) -> float:
    own = claims[keys].merge(curves, how="left", on=keys)
    return nll(claims, own["mu"].to_numpy(), own["sigma"].to_numpy())


def simulated() -> None:
    """Default settings. Test claims judge the model as tested, and fresh ones the refit."""
    books = []
    for seed in SEEDS:
        # Claims depend only on their id, so those past the book's own are a fresh sample.
        book, estimator = simulate_liability(get_spark(), 6 * CLAIMS, seed=seed), texas.curves(seed)
        model = estimator.fit(
            book.claims.where(f"claim_id <= {CLAIMS}"), [book.counties, book.classes]
        )
        claims = texas.trended(texas.with_draws(book.claims, estimator))
        is_own = claims["claim_id"] <= CLAIMS
        test, fresh = claims[is_own & (claims["draw"] >= 0.9)], claims[~is_own]
        tested = model.summary.metrics.query("split == 'test'").set_index("metric")["value"]
        chosen, flat = (
            model.summary.tables["sweep"].query("chosen").iloc[0],
            nll(fresh, *model.one_curve),
        )
        books.append(
            {
                "method": chosen["method"],
                "clusters": len(model.clusters),
                "test gap": tested["one_curve_nll"] - nll_by_segment(test, book.truth, KEYS),
                "test gain": tested["one_curve_nll"] - tested["nll"],
                "fresh gap": flat - nll_by_segment(fresh, book.truth, KEYS),
                "fresh gain": flat - nll_by_segment(fresh, model.segments, KEYS),
                "curves": set(model.ilfs()["curve"]),
                "warnings": model.summary.warnings,
            }
        )
        print(books[-1], flush=True)
    table = pd.DataFrame(books)
    for name in ("test", "fresh"):
        gain, gap = table[f"{name} gain"], table[f"{name} gap"]
        print(
            f"Gap closed on {name} claims: {gain.sum() / gap.sum():.1%}",
            (gain / gap).round(3).tolist(),
        )


def no_signal() -> None:
    for seed in SEEDS:
        book = simulate_liability(get_spark(), seed=seed, signal=0)
        model = texas.curves(seed).fit(book.claims, [book.counties, book.classes])
        evidence = model.summary.metrics.query("metric == 'evidence'")["value"].item()
        print(
            f"seed {seed}: evidence {evidence:.1f}, {len(model.clusters)} clusters, "
            f"{set(model.ilfs()['curve'])}, warnings {model.summary.warnings}",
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
    for name, (claims, keys, features) in real_books().items():
        claims = claims[[*dict.fromkeys([*keys, *features, "amount"])]].astype(
            dict.fromkeys(keys, str)
        )
        frame, runs = to_spark(get_spark(), claims.assign(claim_id=range(len(claims)))), []
        for seed in SEEDS:
            estimator = SeverityCurves(segments=keys, features=features, seed=seed, refit=False)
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
