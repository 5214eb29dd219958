"""Find the columns that a policy's key lacks, such as a vehicle's number or a coverage."""

from collections.abc import Sequence
from itertools import combinations

import pandas as pd

from lossml_spark.sources.lookalikes import lookalikes

_MOST_CANDIDATES, _MOST_ADDED = 8, 3


def completing_columns(
    rows: pd.DataFrame, spans: pd.DataFrame, shared: Sequence[str] = ()
) -> list[str]:
    """The fewest of `rows`' columns that tell apart the risks that a policy covers at once.

    `spans` has each row's policy, start and end, and whether it `opens` a term. `shared` are the
    columns that the claims have too. An endorsement can change a coverage as well as add one, so
    only a numbered unit is believed on an overlap alone: any other must part rows of one start.

    >>> rows = pd.DataFrame({"vehicle_no": [1, 2], "body": ["car", "van"]})
    >>> spans = pd.DataFrame({"policy": "a", "start": [0, 60], "end": 365, "opens": True})
    >>> completing_columns(rows, spans)
    ['vehicle_no']
    """
    units = lookalikes(rows, "unit")
    candidates = list(dict.fromkeys([*units, *lookalikes(rows, "coverage"), *shared]))
    codes = {name: pd.factorize(rows[name].astype(str))[0] for name in candidates}
    spans = spans.assign(**{f"by {name}": own for name, own in codes.items()})
    spans = spans[spans.duplicated("policy", keep=False)].sort_values(["start", "end"])

    def faults(added: Sequence[str]) -> tuple[int, int]:
        key = ["policy", *(f"by {name}" for name in added)]
        numbered = ["policy", *(f"by {name}" for name in added if name in units)]
        before = spans.groupby(numbered)["end"].shift()
        distinct = spans[spans["opens"]].drop_duplicates()
        return distinct.duplicated([*key, "start"]).sum(), (spans["start"] < before).sum()

    subsets = [
        subset
        for size in range(_MOST_ADDED + 1)
        for subset in combinations(candidates[:_MOST_CANDIDATES], size)
    ]
    return list(min(subsets, key=faults))
