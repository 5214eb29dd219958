"""Learn the features' weights from the likelihood of held-out claims.

Near the one curve the log-likelihood is a parabola, so a smooth effect for each feature, and its
likelihood on each fold that it leaves out, have a closed form. Features are added, swapped and
dropped while that improves. A feature's weight is then the size of its effect.
"""

import numpy as np

from lossml_udfs.arrays import Floats, Ints
from lossml_udfs.severity.basis import bends
from lossml_udfs.severity.cells import Cells
from lossml_udfs.severity.family import ACTUAL, Family
from lossml_udfs.severity.scores import claim_covariance, slopes

_PRIOR_CLAIMS = (30.0, 300.0, 3000.0)  # what holds a feature's effect to zero: the best is taken
_PRICE_OF_A_FEATURE = 0.5  # in NLL
_LEAST_GAIN = 5.0  # below which the features are no better than chance
_Held = dict[int, float]  # features, and their prior claims


def learn_weights(
    family: Family, cells: Cells, curve: Floats, points: Floats, feature: Ints
) -> tuple[float, ...] | None:
    """`cells` have a fold for their part, and `feature` says whose each column of `points` is.

    None if no feature helps.
    """
    effects, features = _Effects(family, cells, curve, points, feature), range(feature.max() + 1)
    used: _Held = {}

    def merit(held: _Held) -> float:
        return round(effects.gain(held) - _PRICE_OF_A_FEATURE * len(held), 4)

    for _ in range(2 * len(features)):
        fewer = [{own: n for own, n in used.items() if own != out} for out in used]
        others = [
            kept | {own: n} for kept in (used, *fewer) for own in features for n in _PRIOR_CLAIMS
        ]
        before, used = used, max([used, *fewer, *others], key=merit)
        if used == before:
            break
    if merit(used) < _LEAST_GAIN:
        return None
    sizes = np.array([effects.size(used, own) for own in features])
    # Rounded, so that rounding error cannot change them.
    return tuple((sizes / sizes.max()).round(2).tolist())


class _Effects:
    """In units where one claim has an information of 1 for each parameter."""

    def __init__(
        self, family: Family, cells: Cells, curve: Floats, points: Floats, feature: Ints
    ) -> None:
        whiten = np.linalg.cholesky(claim_covariance(family, cells.sums.sum(axis=0)))
        pull = slopes(family, cells.sums, curve[None]) @ whiten
        claims = family.claims(cells.sums[:, : ACTUAL + 1].toarray())
        occupied, segment = np.unique(cells.segment, return_inverse=True)
        columns = [np.column_stack([own, bends(own, own)]) for own in points[occupied].T]
        self._terms = np.hstack(columns)
        self._feature = np.repeat(feature, [own.shape[1] for own in columns])
        grams, pulls = [], []
        for fold in np.unique(cells.part):
            rows = cells.part == fold
            terms = self._terms[segment[rows]]
            terms = terms - np.average(terms, axis=0, weights=claims[rows])
            grams.append((terms.T * claims[rows]) @ terms)
            pulls.append(terms.T @ pull[rows])
        self._grams, self._pulls = np.array(grams), np.array(pulls)

    def gain(self, held: _Held) -> float:
        """Over one curve, on the folds that each fit leaves out."""
        _, prior, grams, pulls = self._among(held)
        shifts = np.linalg.solve(grams.sum(axis=0) - grams + prior, pulls.sum(axis=0) - pulls)
        return float(np.sum(shifts * (pulls - grams @ shifts / 2)))

    def size(self, held: _Held, feature: int) -> float:
        """The deviation of a feature's effect over the segments."""
        terms, prior, grams, pulls = self._among(held)
        shifts = np.linalg.solve(grams.sum(axis=0) + prior, pulls.sum(axis=0))
        own = self._feature[terms] == feature
        return float(np.sqrt((self._terms[:, terms[own]] @ shifts[own]).var(axis=0).sum()))

    def _among(self, held: _Held) -> tuple[Ints, Floats, Floats, Floats]:
        terms = np.flatnonzero(np.isin(self._feature, list(held)))
        prior = np.diag([held[own] for own in self._feature[terms]])
        return terms, prior, self._grams[:, terms[:, None], terms], self._pulls[:, terms]
