"""Claims as a few weighted points: where they settled, were censored, and came into view.

Amounts that share their first three digits are one point, so a sample stays small however many
claims it has, and no point straddles a limit of three digits.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lossml_udfs.arrays import Bools, Floats, Ints

FOLDS = 5
TEST_FOLD = FOLDS  # the other claims are dealt into the folds before it
EXACT, CENSORED, ENTERED = 0, 1, 2
POINT_KEYS = ["grouping", "cluster", "fold", "kind", "digits"]
POINT_SCHEMA = (
    "grouping int, cluster int, fold int, kind int, digits int, "
    "count double, total double, least double, most double"
)
_FEW_AT_RISK = 10
_FITTING_STEP = 0.02  # in logs; a smooth likelihood cannot tell such amounts apart


def tally(batches: Iterable[pd.DataFrame], labels: Sequence[Ints]) -> Iterator[pd.DataFrame]:
    """Each batch's points, for each way of grouping the segments into clusters."""
    for claims in batches:
        exits = claims.assign(
            at=claims["amount"], kind=np.where(claims["censored"], CENSORED, EXACT)
        )
        rows = pd.concat([exits, claims.assign(at=claims["truncation"], kind=ENTERED)])
        rows["digits"] = _first_digits(rows["at"].to_numpy(float))
        for grouping, label in enumerate(labels):
            own = rows.assign(grouping=grouping, cluster=label[rows["segment"]])
            sums = own.groupby(POINT_KEYS)["at"].agg(
                count="size", total="sum", least="min", most="max"
            )
            yield sums.astype(float).reset_index().astype(dict.fromkeys(POINT_KEYS, "int32"))


def _first_digits(amounts: Floats) -> Ints:
    amounts = np.maximum(amounts, 1e-30) * (1 + 1e-12)
    decade = np.floor(np.log10(amounts))
    return (1000 * decade + np.floor(amounts / 10 ** (decade - 2))).astype(int)


@dataclass(frozen=True)
class Points:
    """In order of amount."""

    at: Floats
    count: Floats

    @classmethod
    def of(cls, at: Floats, count: Floats) -> "Points":
        amounts, place = np.unique(at, return_inverse=True)
        counts = np.bincount(place, count, len(amounts))
        return cls(amounts[counts > 0], counts[counts > 0])

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        return cls.of(
            np.concatenate([p.at for p in parts]), np.concatenate([p.count for p in parts])
        )

    def __getitem__(self, which: Bools) -> "Points":
        return Points(self.at[which], self.count[which])

    def below(self, amounts: Any, *, inclusive: bool = False) -> Floats:
        place = np.searchsorted(self.at, amounts, "right" if inclusive else "left")
        return np.append(0, np.cumsum(self.count))[place]

    def coarse(self) -> "Points":
        steps = np.floor(np.log(np.maximum(self.at, 1e-30)) / _FITTING_STEP)
        place = np.unique(steps, return_inverse=True)[1]
        count = np.bincount(place, self.count)
        return Points(np.bincount(place, self.count * self.at) / count, count)


@dataclass(frozen=True)
class Sample:
    """Each claim enters at its truncation point, and leaves as an exact or a censored amount."""

    exact: Points
    censored: Points
    entered: Points

    @classmethod
    def of(cls, points: pd.DataFrame) -> "Sample":
        """From `tally`'s rows. An entry is put at its least, so that no claim leaves before it."""
        kind, count, least = (points[name].to_numpy() for name in ("kind", "count", "least"))
        mean = np.clip(points["total"].to_numpy() / count, least, points["most"].to_numpy())
        at = np.where(kind == ENTERED, least, mean)
        return cls(
            *(Points.of(at[kind == k], count[kind == k]) for k in (EXACT, CENSORED, ENTERED))
        )

    @classmethod
    def joined(cls, samples: Iterable["Sample"]) -> "Sample":
        return cls(*map(Points.joined, zip(*(vars(s).values() for s in samples), strict=True)))

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Sample":
        return cls(**{name: Points(*np.array(own, float)) for name, own in state.items()})

    def to_dict(self) -> dict[str, Any]:
        return {name: [own.at.tolist(), own.count.tolist()] for name, own in vars(self).items()}

    @property
    def claims(self) -> float:
        return float(self.entered.count.sum())

    def reaching(self, amounts: Any) -> Floats:
        """How many claims are at least this large."""
        return self.claims - self.exact.below(amounts) - self.censored.below(amounts)

    def at_risk(self, amounts: Any) -> Floats:
        """How many of those were in view there."""
        return self.reaching(amounts) - self.claims + self.entered.below(amounts, inclusive=True)

    @property
    def floor(self) -> float:
        """The amount from which losses are in view.

        That is the least truncation point, unless only a few claims have it: one small loss among
        them would then stand for most of the book.
        """
        at, count = self.entered.at, self.entered.count
        in_lower_half = self.entered.below(at) < self.claims / 2
        is_blind = self.at_risk(at) - count < min(_FEW_AT_RISK, self.claims / 10)
        return float(at[in_lower_half & is_blind].max(initial=0.0))

    def between(self, start: float, end: float = np.inf) -> "Sample":
        """The claims as if truncated at `start` and censored at `end`."""
        exact, censored = (p[(p.at >= start) & (p.at < end)] for p in (self.exact, self.censored))
        entered = self.entered[(self.entered.at > start) & (self.entered.at < end)]
        entered = Points.of(
            np.append(entered.at, start), np.append(entered.count, self.at_risk(start))
        )
        beyond = entered.count.sum() - exact.count.sum() - censored.count.sum()
        censored = Points.of(np.append(censored.at, end), np.append(censored.count, beyond))
        return Sample(exact, censored, entered)

    def coarse(self) -> "Sample":
        """For fitting only: claims may then leave a little before they enter."""
        return Sample(self.exact.coarse(), self.censored.coarse(), self.entered.coarse())
