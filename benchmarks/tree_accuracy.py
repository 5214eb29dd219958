"""ProbE's test Gini beside MLlib's trees with as many leaves, on real data, over five seeds.

python benchmarks/tree_accuracy.py
"""

import pandas as pd

from harness import DATA
from lossml_jobs.configuration import load

SEEDS = range(5)
PAPERS_TREE = ["risk_tree.thresholds=bins", "risk_tree.min_evidence=0"]


def test_gini(example: str, seed: int) -> pd.Series:
    changes = [f"risk_tree.seed={seed}", "risk_tree.compare=true", *PAPERS_TREE]
    job = load(DATA.parent / "examples" / f"{example}.toml", changes).risk_tree
    metrics = job.fit(job.records, job.claims).summary.metrics
    test = metrics[metrics["split"] == "test"].pivot(
        index="model", columns="metric", values="value"
    )
    return pd.concat([test["gini"], pd.Series({"groups": test["groups"]["probe"]})])


if __name__ == "__main__":
    for example in ("fremtpl2", "bemtpl97"):
        runs = pd.DataFrame([test_gini(example, seed) for seed in SEEDS])
        ahead = runs.rsub(runs["probe"], axis=0).drop(columns="groups")
        table = {
            "mean": runs.mean(),
            "se": runs.sem(),
            "probe ahead by": ahead.mean(),
            "its se": ahead.sem(),
        }
        print(example, pd.DataFrame(table).round(4), sep="\n", flush=True)
