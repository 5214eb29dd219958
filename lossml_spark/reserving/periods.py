"""How far a table of dated payments reaches."""

from collections.abc import Callable, Iterable

import numpy as np

from lossml_spark.core.errors import InputError

_LONGEST_SILENCE = 3


def last_paid_period(
    periods: Iterable[float], as_of: int | None, source: str, label: Callable[[int], object] = str
) -> int:
    """A period with no payment reads as zeros, so a stray date or late as_of would cut reserves."""
    paid = np.unique([int(period) for period in periods if not np.isnan(period)]).tolist()
    if len(paid) > 1 and paid[-1] - paid[-2] > _LONGEST_SILENCE:
        raise InputError(
            f"{source} has payments in {label(paid[-1])}, but none before that since "
            f"{label(paid[-2])}: correct their dates, or leave them out with where."
        )
    if as_of is not None and as_of > paid[-1]:
        raise InputError(
            f"{source} has no payment after {label(paid[-1])}, so it cannot be valued at "
            f"{label(as_of)}."
        )
    return paid[-1]
