"""A reviewed batch as rows of the result tables. `origin` is still a number here."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lossml_spark.experience.triangles.periods import Day
from lossml_spark.reserving.review.reviewed import Reviewed
from lossml_spark.reserving.review.settings import ReviewSettings
from lossml_udfs.arrays import Floats
from lossml_udfs.review import cash_flows
from lossml_udfs.review.bootstrap import Ranges
from lossml_udfs.review.hindsight import Movement, backtest
from lossml_udfs.review.links import Averaging, average_links, ratio, standardised_residuals
from lossml_udfs.review.stack import COUNT, PAID, REPORTED
from lossml_udfs.review.ultimates import CHAIN_LADDER, SELECTED, Method, to_ultimate
from lossml_udfs.triangles.quantiles import QUANTILES

Rows = Iterator[tuple[str, pd.DataFrame]]
AVERAGES = {
    "volume": Averaging(),
    "simple": Averaging(simple=True),
    "last_5": Averaging(last=5),
    "last_3": Averaging(last=3),
    "without_high_low": Averaging(without_high_low=True),
}


def _latest(reviewed: Reviewed, basis: str) -> Floats:
    """With the total; NaN for a basis that there is not."""
    latest = reviewed.stack.latest.get(basis)
    return reviewed.with_total(
        np.full(reviewed.has_origin.shape, np.nan) if latest is None else latest
    )


def ultimate_rows(reviewed: Reviewed, ranges: Ranges | None) -> Rows:
    paid = _latest(reviewed, PAID)
    ultimates = {
        method: reviewed.with_total(own) for method, own in reviewed.review.ultimates.items()
    }
    errors = {Method(basis, CHAIN_LADDER): own for basis, own in reviewed.mack_errors.items()}
    errors[SELECTED] = reviewed.selected_errors
    if ranges:
        bootstrap = Method(reviewed.basis, "bootstrap")
        ultimates[bootstrap] = _latest(reviewed, reviewed.basis) + ranges.mean
        errors[bootstrap] = ranges.sd
    for method in sorted(ultimates, key=lambda method: method == SELECTED):
        columns = {
            "basis": method.basis,
            "method": method.name,
            "latest": _latest(reviewed, method.basis or reviewed.basis),
            "ultimate": ultimates[method],
            "reserve": ultimates[method] - paid,
            "standard_error": errors.get(method, np.nan),
        }
        yield "ultimates", reviewed.origin_rows(columns)


def selected_rows(reviewed: Reviewed) -> Rows:
    stack = reviewed.stack
    paid = _latest(reviewed, PAID)
    reported = _latest(reviewed, REPORTED)
    ultimate = reviewed.with_total(reviewed.review.ultimates[SELECTED])
    exposure = np.nan if stack.exposure is None else reviewed.with_total(stack.exposure)
    claims = np.full_like(ultimate, np.nan)
    if COUNT in stack.cumulative:
        developed = stack.latest[COUNT] * to_ultimate(stack, COUNT, reviewed.patterns[COUNT])
        claims = reviewed.with_total(developed)
    columns = {
        "paid": paid,
        "reported": reported,
        "case_reserve": reported - paid,
        "ibnr": ultimate - reported,
        "reserve": ultimate - paid,
        "ultimate": ultimate,
        "standard_error": reviewed.selected_errors,
        "one_year_error": reviewed.one_year_errors,
        "exposure": exposure,
        "loss_ratio": ratio(ultimate, np.asarray(exposure)),
        "claims": _latest(reviewed, COUNT),
        "ultimate_claims": claims,
    }
    yield "selected", reviewed.origin_rows(columns)


def triangle_rows(reviewed: Reviewed) -> Rows:
    """The cumulative cells, their link ratios, and the factors drawn from those."""
    stack = reviewed.stack
    origins = reviewed.batch.origins[:, None].astype(float)
    ages = reviewed.batch.grid.age(np.arange(stack.shape[2]))
    has_cell = ~np.isnan(list(stack.cumulative.values())).all(axis=0)
    yield "triangles", reviewed.rows({"origin": origins, "age": ages, **stack.cumulative}, has_cell)

    for basis, cumulative in stack.cumulative.items():
        pattern = reviewed.patterns[basis]
        links = {
            "basis": basis,
            "origin": origins,
            "age": ages[:-1],
            "diagonal": stack.diagonal[:, 1:] - reviewed.batch.diagonal,
            "ratio": pattern.links.ratios,
            "used": pattern.links.used,
            "residual": standardised_residuals(cumulative, pattern.links),
        }
        yield "links", reviewed.rows(links, ~np.isnan(np.diff(cumulative)))
        no_average = np.full((stack.shape[0], 1), np.nan)  # the last age has only the tail
        averages = {
            name: np.hstack([average_links(cumulative, averaging).factors, no_average])
            for name, averaging in AVERAGES.items()
        }
        factors = {
            "selected": np.hstack([pattern.factors, pattern.tail[:, None]]),
            "to_ultimate": pattern.to_ultimate[:, : len(ages)],
        }
        yield "factors", reviewed.rows({"basis": basis, "age": ages, **averages, **factors})


def range_rows(reviewed: Reviewed, ranges: Ranges | None) -> Rows:
    """Of each triangle's total. Mack's and the one-year error are put around the selection."""
    reserve = reviewed.with_total(reviewed.review.reserve)[:, -1]
    errors = {"mack": reviewed.selected_errors, "one_year": reviewed.one_year_errors}
    for method, error in errors.items():
        sd = error[:, -1]
        points = {name: cash_flows.percentile(reserve, sd, at) for name, at in QUANTILES.items()}
        yield "ranges", reviewed.rows({"method": method, "mean": reserve, "sd": sd, **points})
    if ranges:
        moments = {"mean": ranges.mean[:, -1], "sd": ranges.sd[:, -1]}
        points = dict(zip(QUANTILES, ranges.quantiles.T, strict=True))
        yield "ranges", reviewed.rows({"method": "bootstrap", **moments, **points})


def provision_rows(reviewed: Reviewed, settings: ReviewSettings) -> Rows:
    if reviewed.basis != PAID:
        return
    grid = reviewed.batch.grid
    payments = cash_flows.cash_flows(reviewed.review)
    steps = np.arange(1, payments.shape[1] + 1)
    discounted = payments * cash_flows.discount_factors(len(steps), grid.step, settings.discount)
    ends = [Day(grid.valuation.month + step * grid.step, grid.valuation.day) for step in steps]
    columns = {
        "months": steps * grid.step,
        "until": np.array([str(end.as_date()) if grid.is_dated else None for end in ends], object),
        "payment": payments,
        "discounted": discounted,
    }
    yield "cash_flows", reviewed.rows(columns, payments != 0)

    reserve = payments.sum(axis=1)
    value = discounted.sum(axis=1)
    error = reviewed.selected_errors[:, -1]
    margin = cash_flows.percentile(reserve, error, settings.percentile) - reserve
    # A very skewed reserve has a mean above the percentile. A margin never takes anything off.
    margin = np.maximum(margin, 0) * np.where(
        reserve * value > 0, ratio(abs(value), abs(reserve)), 1
    )
    totals = {
        "reserve": reserve,
        "discounted": value,
        "margin": margin,
        "provision": value + margin,
    }
    yield "provisions", reviewed.rows(totals)


def movement_rows(reviewed: Reviewed, moved: Movement) -> Rows:
    closing = reviewed.review.ultimates[SELECTED]
    is_new = np.isnan(moved.opening)
    explained = moved.opening + moved.new_exposure + moved.experience

    def of_old_origins(values: Floats) -> Floats:
        return reviewed.with_total(np.where(is_new, 0, values))

    columns = {
        "opening": of_old_origins(moved.opening),
        "experience": of_old_origins(moved.experience),
        "selections": of_old_origins(closing - explained),
        "new_exposure": reviewed.with_total(np.where(is_new, closing, moved.new_exposure)),
        "closing": reviewed.with_total(closing),
    }
    for basis, actual in moved.actual.items():
        columns[f"expected_{basis}"] = of_old_origins(moved.expected[basis])
        columns[f"actual_{basis}"] = of_old_origins(actual)
    yield "movement", reviewed.origin_rows(columns)


def backtest_rows(reviewed: Reviewed) -> Rows:
    scores = backtest(reviewed.review, reviewed.batch.whole.cumulative[reviewed.basis])
    is_scored = ~np.isnan(scores.actual)
    if not is_scored.any():
        return
    for method, forecast in scores.forecasts.items():
        columns = {
            "basis": method.basis,
            "method": method.name,
            "forecast": forecast,
            "actual": scores.actual,
            "error": ratio(forecast - scores.actual, scores.latest + scores.actual),
        }
        yield "backtest", reviewed.rows(columns, is_scored)
