"""Which premium is published, and the settings and competitors that are refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lossml_spark import ConfigError, InputError, PremiumComparison
from lossml_spark.core.findings import Findings
from lossml_spark.premium.book import Book
from lossml_spark.premium.competitors import with_prices
from lossml_spark.premium.relativities import scales_of
from lossml_spark.premium.verdict import Verdict
from lossml_spark.sources.table import Table
from lossml_udfs.premium import assessment
from lossml_udfs.premium.rows import Input
from oracles.premium_books import book


def verdict_on(premiums, **settings):
    """Each premium has its Gini, its deviance, and the Gini that it gains over any other."""
    scores = pd.DataFrame(premiums | {"constant": (np.nan, 100, 0)}, ["gini", "deviance", "gain"]).T
    pairs = [(a, b, own[2], 0.1) for a in premiums for b, own in premiums.items() if a != b]
    matrix = pd.DataFrame(pairs, columns=["base", "competing", "gini", "standard_error"])
    comparison = PremiumComparison(models=[n for n in premiums if n in ("glm", "gbm")], **settings)
    verdict = Verdict(comparison, matrix, scores.assign(chance_error=0.1, balance=1.0))
    verdict.tell(findings := Findings())
    assert ("that chose it" in str(findings.notes)) == (verdict.name != "constant")
    return verdict.name, [check.name for check in findings.checks if check.level == "warning"]


@pytest.mark.parametrize(
    ("premiums", "name", "warnings"),
    [
        ({"glm": (0.2, 99, 0)}, "glm", []),
        ({"glm": (0.19, 99, 0)}, "constant", ["test_deviance"]),
        ({"glm": (0.5, 101, 0)}, "constant", ["test_deviance"]),
        ({"glm": (0.2, 99, 0), "gbm": (0.2, 99, 0.1)}, "constant", ["test_deviance"]),
        ({"glm": (0.3, 99, 0), "gbm": (0.23, 99, 0.1)}, "gbm", []),
        ({"glm": (0.3, 99, 0), "gbm": (0.2, 99, 0.1)}, "glm", []),
        ({"glm": (0.3, 99, 0), "tariff": (0.3, 99, 0.1)}, "glm", ["tariff"]),
        ({"glm": (0.3, 99, 0), "tariff": (0.3, 150, 0.1)}, "glm", ["tariff"]),
        ({"glm": (0.1, 99, 0), "tariff": (0.1, 99, 0.1)}, "constant", ["test_deviance"]),
        ({"glm": (0.1, 99, 0), "tariff": (0.3, 99, 0.1)}, "constant", ["test_deviance", "tariff"]),
    ],
)
def test_a_model_must_beat_the_constant_by_more_than_chance(premiums, name, warnings):
    assert verdict_on(premiums) == (name, warnings)


def test_repeats_lower_the_bar_and_the_constant_can_be_declined():
    assert verdict_on({"glm": (0.155, 99, 0)}, repeats=5) == ("glm", [])
    assert verdict_on({"glm": (0.15, 99, 0)}, repeats=5) == ("constant", ["test_deviance"])
    noise = {"glm": (0, 101, 0), "gbm": (0, 101, 0.1)}
    assert verdict_on(noise, allow_constant=False) == ("gbm", ["test_deviance"])


def test_only_a_competitor_that_is_out_of_sample_can_be_called_better():
    premiums = {"glm": (0.3, 99, 0), "plan": (0.4, 90, 0.2)}
    for is_fair, warning in ((False, "competitor_in_sample"), (True, "competitor")):
        competitors = {"plan": {"column": "p", "out_of_sample": is_fair}}
        assert verdict_on(premiums, competitors=competitors) == ("glm", [warning])


def test_the_chance_error_is_the_scatter_of_the_gini_of_shuffled_prices():
    rows, rng = book(size=400), np.random.default_rng(0)
    rows = replace(rows, loss=rng.permutation(rows.loss), exposure=np.ones(400))
    pairs = [
        assessment.steps(rows, {"constant": np.full(400, 3.0), "a": rng.permutation(rows.tariff)})
        for _ in range(200)
    ]
    scatter = np.std([assessment.gini(pair)[0] for pair in pairs])
    assert assessment.chance_errors(pairs[0])["a"] == pytest.approx(scatter, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"competitors": {"a": {}}}, "competitors.a: give either column or model"),
        ({"competitors": {"glm": {"column": "a"}}}, "the name 'glm' is taken"),
        ({"competitors": {"a": {"colum": "a"}}}, "Did you mean 'column'"),
        ({"models": ["severity"]}, "fitted by its own job"),
    ],
)
def test_a_faulty_competitor_is_refused(settings, words):
    with pytest.raises(ConfigError, match=words):
        PremiumComparison(**settings)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"column": "rate"}, InputError, "no column 'rate' for competitors.a"),
        ({"model": "absent.json"}, InputError, "or a saved model's file, not .*absent.json"),
        ({"model": "risk-tree"}, ConfigError, "give the fitted risk_tree model or its file"),
    ],
)
def test_a_price_that_cannot_be_found_is_named(spark, given, error, words):
    competitors = PremiumComparison(competitors={"a": given}).competitors
    with pytest.raises(error, match=words):
        with_prices(Table("records", spark.range(1)), competitors)


def test_base_levels_are_coded_as_their_features_are():
    inputs = [Input("zone", ["1", "2"], False), Input("value", None, True)]
    given = Book(None, inputs, 3, None, Findings(), "", np.array([[0, 1.0], [1, 5], [1, 2]]))
    assert [scale.base for scale in scales_of(given, {})] == [None, 2]
    assert [scale.base for scale in scales_of(given, {"zone": 2, "value": 1})] == [1, 0]
    for faulty in ({"zone": "3"}, {"value": 0}, {"value": "dear"}, {"zones": 1}):
        with pytest.raises(ConfigError, match=r"base_levels: '?(zone|value)"):
            scales_of(given, faulty)
