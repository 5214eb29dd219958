"""The truths that the demo prints, worked out another way."""

import numpy as np
import pandas as pd
import pytest

from lossml_spark.simulate import insurer, liability


def test_the_insurers_truth_is_what_its_extracts_come_to():
    book = insurer.simulate_insurer(200_000)
    terms = book.policies.drop_duplicates("policy_id").set_index("policy_id")
    cancelled = book.policies.query("transaction == 'CAN'").set_index("policy_id")["start_date"]
    start, end = (
        pd.to_datetime(own)
        for own in (terms["start_date"], cancelled.combine_first(terms["end_date"]))
    )
    days = (end.clip(upper=pd.Timestamp("2025-01-01")) - start).dt.days
    assert book.exposure == pytest.approx(days.sum() / 365.25)
    assert book.earned_premium == pytest.approx((days * terms["annual_premium"]).sum() / 365)

    claims = book.claims.set_index("claim_id")
    years = (
        pd.Timestamp(insurer.PRICED_TO) - pd.to_datetime(claims["claim_date"])
    ).dt.days / 365.25
    paid = book.ledger.groupby("claim_id")["paid"].sum()
    # What is still to be paid is mostly for accidents of a year or two before the valuation.
    trended = (paid * 1.05**years).sum() + book.reserve * 1.05**2
    assert book.pure_premium == pytest.approx(trended / book.exposure, rel=0.02)


def test_the_true_limit_factor_is_that_of_losses_drawn_from_the_ground_up():
    *_, segments = liability.liability_universe(counties=3, classes=2)
    rng, limited = np.random.default_rng(0), np.zeros(2)
    for own in segments.itertuples():
        losses = rng.lognormal(own.mu, own.sigma, 400_000)
        seen = np.array([(losses > 10_000 * 1.0947**age).mean() for age in range(10)])
        means = [np.minimum(losses, limit).mean() for limit in (1e4, 1e6)]
        limited += own.share * (1 / seen).mean() * np.array(means)
    found = liability.true_limit_factor(segments, 1e4, 1e6)
    assert found == pytest.approx(limited[1] / limited[0], rel=0.005)
