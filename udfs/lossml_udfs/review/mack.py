"""The chain ladder's error of prediction: to ultimate (Mack), or over a year (Merz and Wüthrich).

Both are one sum. Each link ratio that comes in within the horizon differs from its step's factor
by its own noise and by the error of that factor. It moves its own origin's ultimate and, through
the new average, those of the origins that have yet to take the step. With no horizon every ratio
comes in, no origin is left behind, and the sum is Mack's.
"""

import numpy as np

from lossml_udfs.arrays import Floats
from lossml_udfs.review.links import latest_age, ratio
from lossml_udfs.review.pattern import Pattern, completed
from lossml_udfs.review.tails import tail_variances


def prediction_error(
    cumulative: Floats,
    pattern: Pattern,
    horizon: int | None = None,
    covered: Floats | None = None,
) -> Floats:
    """The standard error of each origin's ultimate and, last, that of their total.

    `horizon` counts steps, of which the tail is one. `covered` is the share of each origin's
    ultimate that is reserved for.
    """
    links = pattern.links
    tail_noise, tail_error = tail_variances(
        pattern.factors, pattern.tail, links.variance, links.volume
    )
    noise = _with_tail(links.variance, tail_noise)
    factor_error = _with_tail(ratio(links.variance, links.volume), tail_error)
    volume = _with_tail(links.volume, ratio(tail_noise, tail_error, otherwise=0.0))

    amounts = np.nan_to_num(completed(cumulative, pattern.factors))  # at the start of each step
    steps = amounts.shape[-1]
    after = _with_tail(pattern.to_ultimate[..., 1:steps], np.ones_like(pattern.tail))
    effect = amounts * after  # on the ultimate, of one unit of the step's factor
    if covered is not None:
        effect = effect * covered[..., None]

    age = latest_age(cumulative)[..., None]
    ahead = np.arange(steps) - age
    comes_in = (age >= 0) & (ahead >= 0) & (ahead < (horizon or steps))
    own = np.where(comes_in, effect, 0)
    behind = np.where(ahead >= (horizon or steps), effect, 0)
    weight = np.where(comes_in, links.weight(amounts), 0)
    say = ratio(weight, volume + weight.sum(axis=-2, keepdims=True), otherwise=0.0)
    ratio_noise = ratio(noise, weight, otherwise=0.0)

    new_average = _scaled(say**2, ratio_noise).sum(axis=-2, keepdims=True)
    new_average += _scaled(say.sum(axis=-2, keepdims=True) ** 2, factor_error)
    by_origin = _scaled(own**2, ratio_noise + factor_error) + _scaled(behind**2, new_average)

    on_total = own + say * behind.sum(axis=-2, keepdims=True)
    total = _scaled(on_total**2, ratio_noise).sum(axis=-2, keepdims=True)
    total += _scaled(on_total.sum(axis=-2, keepdims=True) ** 2, factor_error)
    return np.sqrt(np.concatenate([by_origin, total], axis=-2).sum(axis=-1))


def _with_tail(by_step: Floats, of_tail: Floats) -> Floats:
    """The tail as a last step, with an axis for the origins."""
    return np.concatenate([by_step, of_tail[..., None]], axis=-1)[..., None, :]


def _scaled(square: Floats, variance: Floats) -> Floats:
    """A variance that is not known does no harm where nothing depends on it."""
    return np.where(square == 0, 0, square * variance)
