"""Claim-level reserving, on simulated claims.

python benchmarks/claims.py booster     against one made of scikit-learn trees
python benchmarks/claims.py valuation   single claims and totals, with and without their statuses
python benchmarks/claims.py years       the same at the other valuation years; no Spark
python benchmarks/claims.py ledger      a ledger, with and without case reserves; no Spark
python benchmarks/claims.py coverage    how often the range holds what is paid; no Spark
python benchmarks/claims.py study       by fold and on a later year
python benchmarks/claims.py search      the study, with all 63 subsets of modifiers
python benchmarks/claims.py large       a valuation of 90 copies of the claims
"""

import json
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from scipy import sparse
from threadpoolctl import threadpool_limits

from harness import DATA, memory_peaks, timed
from lossml_jobs.configuration import load
from lossml_spark import ClaimReserving, Warehouse, get_spark
from lossml_spark.reserving.claims.handling import Handling
from lossml_udfs.claims import booster
from lossml_udfs.claims.data import Data

FILE = DATA / "simulated_claim_histories.parquet"
FEATURES, CATEGORICAL = ["LoB", "age", "inj_part", "cc", "RepDel", "AQ"], ["LoB", "cc"]
sys.path.append(str(Path(__file__).parents[1] / "tests"))


def against_scikit_learn() -> None:
    """The slides' settings: 1,000 stages, depth 5, one-claim leaves, RepDel as the modifier."""
    from oracles.varying_coefficients import fitted_values

    claims, rules = pd.read_parquet(FILE).sort_values("RepDel"), booster.Rules(min_leaf=1)
    paid = claims.filter(like="Pay").to_numpy(float)
    lines = pd.get_dummies(claims["LoB"], drop_first=True)
    x = np.column_stack(
        [np.ones(len(paid)), lines, claims[["age", "inj_part", "AQ"]], paid[:, :3]]
    ).astype(float)
    y, bins = paid[:, 3:].sum(axis=1), claims[["RepDel"]].to_numpy(np.uint8)

    def ours(stages: int) -> np.ndarray:
        data = Data.of_rows(sparse.csr_array(x), y, bins)
        return booster.fit(data, rules, stages).predict(data)

    ours(1)  # compile
    with threadpool_limits(1):
        (fast, found), (slow, expected) = (
            timed(ours, 1000),
            timed(fitted_values, x, y, bins, rules, 1000),
        )
    print(
        f"{x.shape[0]:,} claims, {x.shape[1]} coefficients: {fast:.2f} s against {slow:.1f} s, "
        f"{slow / fast:.0f} x"
    )
    print(
        f"The largest difference in a prediction is {np.abs(found - expected).max():.1e}, of up to "
        f"{np.abs(expected).max():.1e}"
    )
    print(f"The median difference is {np.median(np.abs(found - expected)):.1e}")


def run_job(*changes: str) -> None:
    job = load(
        DATA.parent / "examples/claim_histories.toml", [f"claim_reserve.{c}" for c in changes]
    ).claim_reserve
    with tempfile.TemporaryDirectory() as folder, memory_peaks() as peaks:
        with Warehouse(folder).running(job.logged_as, {}) as run:
            seconds, outcome = timed(job.run, run)
        print(
            f"{seconds:.0f} s, {peaks}. {outcome.headline}",
            outcome.table.round(2).to_string(),
            *outcome.findings.notes,
            sep="\n",
        )
        if job.logged_as == "claim_study":
            ages = Warehouse(folder).read("claim_study_ages").toPandas()
            print(
                ages.pivot(index=["age", "mean_actual"], columns="model", values="mean_predicted")
                .round(1)
                .to_string()
            )


def errors(reserve: np.ndarray, later: np.ndarray) -> dict[str, float]:
    miss = reserve - later
    return {
        "share of paid": reserve.sum() / later.sum(),
        "negative": np.mean(reserve < 0),
        "rmse": np.sqrt(np.mean(miss**2)),
        "mae": np.abs(miss).mean(),
    }


def compare(fits: dict[str, dict], later: pd.Series, *sources: object) -> None:
    """Each fit's claims against what they later paid, beside the regressions' own figures."""
    found = {}
    for name, settings in fits.items():
        seconds, model = timed(ClaimReserving(**settings).fit, *sources)
        totals = model.summary.tables["totals"]
        print(f"\n{name}: {seconds:.0f} s", totals.tail(3).T.to_string(), sep="\n")
        print(*model.summary.notes, model.summary.checks[["name", "level"]].T.to_string(), sep="\n")
        reserve = model.reserves.toPandas().set_index("claim_id")["reserve"]
        paid = later.rename(str).reindex(reserve.index, fill_value=0).to_numpy(float)
        if not found:
            plain = type(model).from_json(
                json.dumps(json.loads(model.to_json()) | {"weights": None})
            )
            key = settings["columns"].get("claim_id", "claim_id")
            own = plain.transform(*sources).toPandas().set_index(key)["reserve"].rename(str)
            found["regressions alone"] = errors(own[reserve.index].to_numpy(), paid)
        found[name] = errors(reserve.to_numpy(), paid)
        band = pd.cut(reserve.rank(method="first", pct=True), [0, 0.5, 0.8, 0.95, 0.99, 1])
        print(reserve.to_frame().assign(paid=paid).groupby(band, observed=True).mean().round())
    print(pd.DataFrame(found).T.round(3).to_string())


def valuation() -> None:
    claims = pd.read_parquet(FILE).set_index("ClNr")
    payments = claims.filter(like="Pay")
    later = (payments * (claims["AY"].to_numpy()[:, None] + np.arange(12) > 2005)).sum(axis=1)
    example = tomllib.loads((DATA.parent / "examples/claim_histories.toml").read_text())
    settings = {key: own for key, own in example["claim_reserve"].items() if key != "claims"}
    with_status = settings | {"is_open": list(claims.filter(like="Open"))}
    compare({"payments": settings, "statuses too": with_status}, later, str(FILE))


def ledger() -> None:
    """Valued at the end of 2019, against all that the ledger paid in the next five years."""
    from claim_books import Developed, value

    claims, moves = (
        pd.read_parquet(DATA / f"simulated_long_tail_{name}.parquet").set_index("claim_id")
        for name in ("claims", "transactions")
    )
    origin, reported = (pd.to_datetime(claims[c]).dt.year for c in ("claim_date", "report_date"))
    age = pd.to_datetime(moves["transaction_date"]).dt.year - origin[moves.index]
    years = moves.assign(age=age.to_numpy()).groupby(["claim_id", "age"])
    paid, case = (
        own.unstack().reindex(index=claims.index, columns=range(10))
        for own in (years["paid"].sum(), years["case_reserve"].last())
    )
    paid, case = paid.fillna(0).to_numpy(), case.ffill(axis=1).fillna(0).to_numpy()
    origin, delay = origin.to_numpy(), (reported - origin).to_numpy()
    book = Developed(claims[["claim_type"]], origin, delay, paid, case > 0, case)
    later = (paid * (origin[:, None] + np.arange(10) > 2019)).sum(axis=1)
    known, found = later[origin + delay <= 2019], {}
    for handling in (Handling(), Handling("by year"), Handling("by year", "by year")):
        own = value(book, 2019, handling, bootstrap=100)
        total = own.totals.iloc[-1][["total", "total_p05", "total_p95"]].to_dict()
        found["regressions alone"] = errors(own.regression, known)
        found[str(handling)] = errors(own.reserve, known) | total
    print(pd.DataFrame(found).T.round(3).to_string())
    print(f"Later paid: {known.sum():,.0f}, and {later[origin <= 2019].sum():,.0f} with unreported")


def histories():
    from claim_books import Developed

    claims = pd.read_parquet(FILE).astype(int)
    return Developed(
        claims[FEATURES].astype(dict.fromkeys(CATEGORICAL, str)),
        claims["AY"].to_numpy(),
        claims["RepDel"].to_numpy(),
        claims.filter(like="Pay").to_numpy(float),
        claims.filter(like="Open").to_numpy(bool),
    )


def years() -> None:
    from claim_books import value

    book, found = histories(), {}
    for year in range(1997, 2008):
        plain, status = (
            value(book, year, Handling(known), modifiers=[4]) for known in (None, "by year")
        )
        found[year, "regressions alone"] = errors(plain.regression, plain.later)
        found[year, "payments"] = errors(plain.reserve, plain.later)
        found[year, "statuses too"] = errors(status.reserve, status.later)
    print(pd.DataFrame(found).T.round(3).to_string())


def coverage() -> None:
    from claim_books import simulate, value

    whole = histories()
    lot = np.random.default_rng(0).integers(0, 8, len(whole.origin))
    books = {
        "150 new books": [(simulate(4000, seed), 2024, [0]) for seed in range(1000, 1150)],
        "8 parts of the file, at 5 years": [
            (whole.only(lot == part), year, [4]) for part in range(8) for year in range(2001, 2006)
        ],
    }
    for name, own in books.items():
        for handling in (Handling(), Handling("by year")):
            sides = []
            for book, year, modifiers in own:
                found = value(book, year, handling, modifiers=modifiers, bootstrap=20)
                total = found.totals.iloc[-1]
                sides.append([found.all_later < total.total_p05, found.all_later > total.total_p95])
            below, above = np.mean(sides, axis=0)
            print(f"{name}, {handling}: {below:.1%} below the range and {above:.1%} above")


def large() -> None:
    spark = get_spark()
    with tempfile.TemporaryDirectory() as folder:
        copies = spark.range(90).crossJoin(F.broadcast(spark.read.parquet(str(FILE))))
        copies.withColumn("ClNr", F.concat_ws("-", "id", "ClNr")).drop("id").write.parquet(
            f"{folder}/claims"
        )
        run_job(f"claims={folder}/claims")


if __name__ == "__main__":
    {
        "booster": against_scikit_learn,
        "valuation": valuation,
        "years": years,
        "ledger": ledger,
        "coverage": coverage,
        "study": lambda: run_job("mode=study", "as_of_year=2016"),
        "search": lambda: run_job("mode=study", "modifiers=search", "as_of_year=2016"),
        "large": large,
    }[sys.argv[1]]()
