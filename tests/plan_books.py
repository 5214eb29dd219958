"""Simulated books with a known truth, and a plan's whole fit on one, with no Spark."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from lossml_spark import RatingPlanModel
from lossml_spark.core.findings import Findings
from lossml_spark.rating_plan.fitting import fit_plan
from lossml_spark.rating_plan.hand import Profile, hand_and_axes
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.sheets import rows_of
from lossml_spark.rating_plan.study import Footing
from lossml_udfs.rating_plan.axes import Bands, Levels
from lossml_udfs.rating_plan.blocks import FOLDS, TEST, add_up, pack
from lossml_udfs.rating_plan.experience import Experience
from lossml_udfs.rating_plan.plan import FactorTable, Plan

FEATURES = ["age", "area", "car", "colour", "height"]  # the last two are noise
AREAS = {"city": 1.5, "town": 1.0, "village": 1.0, "farm": 0.7}


def true_frequency(book, interaction=2.0):
    age = np.select([book["age"] <= 25, book["age"] > 60], [1.8, 0.7], 1.0)
    is_sports = book["car"] == "sports"
    both = np.where(is_sports & (book["age"] <= 25), interaction, 1.0)
    return 0.15 * age * book["area"].map(AREAS) * np.where(is_sports, 1.3, 1.0) * both


def true_severity(book):
    return np.where(book["car"] == "van", 1500.0, 1000.0)


def simulate(size, seed=0, frequency=true_frequency, severity=true_severity, **columns):
    random = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "policy_id": np.arange(size),
            "age": random.integers(18, 80, size),
            "area": random.choice(list(AREAS), size, p=[0.25, 0.35, 0.25, 0.15]),
            "car": random.choice(["saloon", "sports", "van"], size, p=[0.5, 0.3, 0.2]),
            "colour": random.choice(["black", "blue", "red", "white"], size),
            "height": random.normal(170, 10, size).round(),
            "exposure": random.uniform(0.5, 1, size).round(2),
            **columns,
        }
    )
    book["claim_count"] = random.poisson(frequency(book) * book["exposure"])
    book["claim_amount"] = random.gamma(2.0 * book["claim_count"], severity(book) / 2).round(2)
    return book


class LocalBook:
    def __init__(self, blocks):
        self.blocks = blocks

    def total(self, work, folds):
        return add_up(own for block in self.blocks if block.fold in folds for own in work(block))

    def on_sample(self, work, share):
        return work([block for block in self.blocks if block.fold != TEST])


def fit(book, current=(), edited=None, **given):
    """`book` may lack claim_amount, and may have premium. Text columns are levels."""
    settings = PlanSettings(**{"features": FEATURES, "compare": False, "test_share": 0} | given)
    names = [*settings.features, *settings.controls, *settings.fixed]
    numbers = {name: book[name].to_numpy(float) for name in names if book[name].dtype != object}
    levels = {
        name: book.groupby(name)[settings.territories.get(name, ["exposure"] * 2)].mean()
        for name in names
        if name not in numbers
    }
    findings = Findings()
    profile = Profile(settings.features, numbers, book["exposure"].to_numpy(), levels)
    hand, axes = hand_and_axes(
        profile, settings, current, edited.tables if edited else (), findings
    )

    claims, amount = book["claim_count"], book.get("claim_amount", 0 * book["exposure"])
    loss = np.minimum(amount, claims * (settings.cap or 1e18))
    draw = np.random.default_rng(settings.seed).random(len(book))
    rows = book.filter(["exposure", "premium", "offset"]).assign(
        **{f"f{i}": book[name] for i, name in enumerate(names)},
        fold=np.minimum(draw / (1 - settings.test_share) * FOLDS, TEST).astype(int),
        claims=claims,
        valued=claims * (amount > 0),
        loss=loss,
        excess=amount - loss,
    )
    ordered = [axes[name] for name in names]
    experience = Experience(LocalBook(list(pack(rows, ordered))), ordered)
    filing = fit_plan(Footing(experience, settings, "the book"), hand, settings, findings, edited)
    return SimpleNamespace(
        **vars(filing),
        findings=findings,
        warned={check.name for check in findings.checks if check.level == "warning"},
        by_name={table.name: table for table in filing.plan.tables},
    )


def rates(plan, book):
    """Straight from the tables, with none of the blocks' codes."""
    rate = np.full(len(book), plan.base_rate)
    for table in plan.tables:
        rate *= table.relativity[tuple(axis.rows(book[axis.feature]) for axis in table.axes)]
    return rate


AWKWARD = ["it's", 'a "b"', "=1+1", "'=1", "-", "-5", "007", "back\\slash", "${x}", "(other)", "NA"]
AWKWARD += ["a\nb", "a\rb", "\tx", "_x0041_", "x005F_", "Zürich 🚗", "%", "a,b;c", "--", '"q"']
_NUMBER, _TEXT = 'driver\'s "age"', "=a.b `c` _x0041_"


@st.composite
def awkward_plans(draw, always=()):
    """A model whose names and levels hold any characters. Levels are read without outer spaces."""
    texts = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=6)
    drawn = draw(st.lists(texts | st.sampled_from(AWKWARD), min_size=1, max_size=6))
    levels = tuple(dict.fromkeys(own.strip(" ") or "x" for own in [*always, *drawn]))
    edges = draw(st.sets(st.integers(-999, 999), max_size=60)) | set(range(30 * bool(always)))
    bands = Bands(_NUMBER, tuple(edge / 10 for edge in sorted(edges)))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    tables = tuple(
        FactorTable(axes, *random.uniform(0.5, 2, (2, *map(len, axes))))
        for axes in [
            (bands,),
            (Levels(_TEXT, levels),),
            (Levels(_TEXT, levels[::3]), Bands(_NUMBER, bands.edges[::20])),
        ]
    )
    settings = PlanSettings(model="frequency_severity", expenses={"fixed": 5}, profit=0.1)
    return RatingPlanModel(settings, Plan(123.4, 1000.0, tables), rows_of(tables), {}, "simulated")


def quotes_for(plan):
    """Every level, an unseen one and none; and every edge, a value just past it, and none."""
    edges, levels = plan.tables[0].axes[0].edges, plan.tables[1].axes[0].levels
    numbers = [*edges, *np.nextafter(edges, np.inf), -1e9, np.nan]
    texts = [*levels, "never seen", None]
    return pd.DataFrame(product(numbers, texts), columns=[_NUMBER, _TEXT])
