"""The curves that may price a book, and their fits to the book and to its clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from lossml_udfs.arrays import Floats
from lossml_udfs.severity.pricing.bands import Bands
from lossml_udfs.severity.pricing.curve import Curve, Piece
from lossml_udfs.severity.pricing.fitting import Prior, fit
from lossml_udfs.severity.pricing.kaplan_meier import KaplanMeier
from lossml_udfs.severity.pricing.sample import Sample
from lossml_udfs.severity.pricing.shapes import (
    EmpiricalShape,
    LognormalShape,
    MixedExponentialShape,
    ParetoShape,
    Shape,
)

_TAIL_SHARES = np.array([0.3, 0.1, 0.03, 0.01])  # of losses above a threshold
_LEAST_IN_TAIL = 40
_MOST_EXPONENTIALS = 6
_MOST_STEPS = 30
_PILE = 0.01  # of the claims
_MOST_LEANING = 0.7
_WIDE = 3.0  # a prior's deviation, in logs
_Span = tuple[Shape, float]  # a shape, and where it ends


@dataclass(frozen=True)
class Fits:
    """One candidate, for the book and for each cluster."""

    book: Curve
    clusters: list[Curve]


class Candidates:
    """Thresholds and knots are the book's, so that its clusters can borrow from it piece by piece.

    The first candidate is the lognormal. `centres` are the clusters' own (mu, sigma).
    """

    def __init__(self, book: Sample, floor: float, centres: Floats, one_curve: Floats) -> None:
        self._centres, self._one_curve = centres, one_curve
        self._observed = KaplanMeier.of(book, floor)
        lognormal, mixed = LognormalShape((floor,)), MixedExponentialShape((floor,))
        self._priors: dict[Shape, Prior] = {
            lognormal: Prior(_in_logs(one_curve), np.array([10 * one_curve[1], 1.0])),
            mixed: self._exponentials(mixed, book.between(floor)),
        }
        self._forms: list[list[_Span]] = [[(lognormal, np.inf)], [(mixed, np.inf)]]
        for threshold in self._thresholds(book):
            tail, body = ParetoShape((threshold,)), EmpiricalShape(self._knots(book, threshold))
            self._priors[tail] = Prior(np.log([threshold, 0.5]), np.array([_WIDE, 1.0]))
            bands = Bands.of(book, np.array([*body.knots, threshold]))
            hazards = (bands.ended + 0.5) / (bands.exposed + 0.5) / np.diff(bands.edges)
            self._priors[body] = Prior(np.log(hazards), np.full(len(hazards), _WIDE))
            self._forms += [[(own, threshold), (tail, np.inf)] for own in (lognormal, body)]
        self._last: dict[tuple[_Span, int], Floats] = {}

    def fit(self, clusters: Sequence[Sample]) -> list[Fits]:
        """Each fit starts from the first of its kind, so folds take few steps."""
        book = Sample.joined(clusters)
        pieces: dict[_Span, list[Piece]] = {}
        for span in dict.fromkeys(span for form in self._forms for span in form):
            whole = self._fit(span, -1, book, self._priors[span[0]])
            pieces[span] = [whole, whole]
            if len(clusters) > 1:
                pieces[span][1:] = [
                    self._fit(span, number, sample, self._borrowed(whole, number))
                    for number, sample in enumerate(clusters)
                ]
        found = []
        for form in self._forms:
            whole_curve, *own = map(Curve, zip(*(pieces[span] for span in form), strict=True))
            found.append(Fits(whole_curve, own))
        return found

    def _fit(self, span: _Span, number: int, sample: Sample, prior: Prior) -> Piece:
        piece = fit(*span, sample, prior, self._last.get((span, number)))
        self._last.setdefault((span, number), piece.values)
        return piece

    def _borrowed(self, book: Piece, cluster: int) -> Prior:
        """How far a cluster may be from the book before its own claims are seen."""
        size, shift = len(book.values), np.zeros(len(book.values))
        match book.shape:
            case LognormalShape():  # worth 25 claims for mu and 50 for sigma
                centre = self._centres[cluster]
                return Prior(_in_logs(centre), np.array([0.2 * centre[1], 0.1]))
            case ParetoShape():
                apart = np.array([0.3, 0.15])
            case MixedExponentialShape():
                apart = np.where(np.arange(size) <= size // 2, 0.3, 1.0)
            case _:
                apart, shift = np.full(size, 0.5), self._leaning(book.shape, cluster)
        return Prior(book.values + shift, np.sqrt(apart**2 + np.diag(book.covariance)))

    def _leaning(self, body: Shape, cluster: int) -> Floats:
        """How much higher a cluster's hazards are than the book's, by their lognormals; in logs."""
        knots, lognormal = np.array(body.knots), LognormalShape((0.0,))
        at = np.maximum(knots + np.diff(knots, append=knots[-1]) / 2, 1e-9)
        pair = np.array([_in_logs(self._centres[cluster]), _in_logs(self._one_curve)])
        own, whole = lognormal.log_density(pair, at) - lognormal.log_survival(pair, at)
        return np.clip(own - whole, -_MOST_LEANING, _MOST_LEANING)

    def _thresholds(self, book: Sample) -> list[float]:
        amounts = np.unique(_two_digits(self._observed.exceeded_by(_TAIL_SHARES)))
        settled_below = book.exact.below(amounts) - book.exact.below(self._observed.floor)
        settled_above = book.exact.count.sum() - book.exact.below(amounts, inclusive=True)
        return amounts[np.minimum(settled_below, settled_above) >= _LEAST_IN_TAIL].tolist()

    def _knots(self, book: Sample, threshold: float) -> tuple[float, ...]:
        """Evenly spaced in the log odds of survival, so steps are short in claims at both ends."""
        steps = int(np.clip(book.claims ** (1 / 3), 4, _MOST_STEPS))
        last = max(self._observed.above(np.array([threshold])).item(), 1e-6)
        shares = expit(np.linspace(logit(1 - 0.5 / steps), logit(last), steps)[:-1])
        amounts, floor = self._observed.exceeded_by(shares), self._observed.floor
        # A pile at a fixed settlement gets a narrow step of its own.
        piles = book.exact.at[book.exact.count > max(_PILE * book.claims, 5)]
        knots = np.unique(
            _two_digits(amounts).tolist() + np.outer(piles, [0.995, 1.005]).ravel().tolist()
        )
        return (floor, *knots[(knots > floor) & (knots < threshold)].tolist())

    def _exponentials(self, shape: Shape, book: Sample) -> Prior:
        """Exponentials are added for as long as Schwarz's criterion improves."""
        excess = self._observed.exceeded_by(np.array([0.7, 3 / book.claims])) - shape.knots[0]
        low, high = np.log(np.maximum(excess, 1e-3 * (self._observed.at[-1] or 1)) / [1, 2])
        best, least = None, np.inf
        for count in range(1, _MOST_EXPONENTIALS + 1):
            means = np.linspace(low, high, count)
            values = np.append(means, (low - means[1:]) / 2)
            piece = fit(shape, np.inf, book, Prior(values, np.full(len(values), _WIDE)))
            criterion = shape.nll(piece.values[None], book).item() + count * np.log(book.claims)
            if best and criterion >= least:
                break
            best, least = Prior(piece.values, np.full(len(values), _WIDE)), criterion
        assert best
        return best


def _in_logs(curve: Floats) -> Floats:
    return np.array([curve[0], np.log(curve[1])])


def _two_digits(amounts: Floats) -> Floats:
    return np.array([float(f"{amount:.2g}") for amount in amounts])
