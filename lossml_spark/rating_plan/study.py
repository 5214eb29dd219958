"""Fit a plan on the learning folds, test it, and fit it again on the whole book."""

from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from itertools import chain

import numpy as np
import pandas as pd

from lossml_spark.core.errors import ConfigError, InputError
from lossml_spark.core.findings import Findings, progress
from lossml_spark.core.formatting import counted
from lossml_spark.rating_plan.settings import Kind, PlanSettings
from lossml_udfs.rating_plan import booster
from lossml_udfs.rating_plan.blocks import EVERY, LEARNING, WHOLE, Layer
from lossml_udfs.rating_plan.design import Design, Hand
from lossml_udfs.rating_plan.experience import Experience, Totals
from lossml_udfs.rating_plan.fitting import Part, learn, settle
from lossml_udfs.rating_plan.measures import Contender, expected
from lossml_udfs.rating_plan.plan import FactorTable, Plan
from lossml_udfs.rating_plan.responses import FREQUENCY, SEVERITY, Response
from lossml_udfs.rating_plan.tabulation import outline, tabulate

BOOSTER_RECORDS = 1_000_000
_LEAST_CLAIMS = 10
_FIRST_STRENGTH = 0.05  # times the root of the claims
USUAL_SPREAD, _LEAST_SPREAD = 3.0, 1.05  # a claim's mean square, over its mean squared


class Footing:
    """What a plan predicts and is balanced to. A fit and a rebalancing both start from it."""

    def __init__(self, experience: Experience, settings: PlanSettings, source: str) -> None:
        self.experience, self.totals = experience, experience.totals(EVERY)
        self.kind: Kind = settings.model or (
            "frequency_severity" if self.totals.valued else "frequency"
        )
        self.has_losses = self.kind != "frequency"
        self.target = FREQUENCY
        if self.has_losses:
            self.target = Response("pure_premium", settings.power, self.totals.severity)
        self.load = self.totals.load if self.has_losses else 0.0
        if settings.has_expenses and not self.has_losses:
            raise ConfigError(
                "expenses and profit need losses, and this plan is of frequency alone."
            )
        if settings.max_premium_change and not self.totals.premium:
            raise ConfigError("max_premium_change needs columns.premium or columns.annual_premium.")
        own = experience.totals(experience.learning)
        if (own.valued if self.has_losses else own.claims) < _LEAST_CLAIMS or not own.exposure:
            raise InputError(
                f"{source} has {own.exposure:,.0f} of exposure and {counted(own.claims, 'claim')} "
                f"to learn from, {own.valued:,.0f} with an amount. A plan needs exposure and "
                f'{_LEAST_CLAIMS} claims, with amounts unless model = "frequency".'
            )

    def actual(self, totals: Totals) -> float:
        """The total of the target: capped losses, or claims."""
        if not self.has_losses:
            return totals.claims
        return totals.loss + self.target.open_cost * (totals.claims - totals.valued)

    def balanced(self, tables: Sequence[FactorTable], folds: Sequence[int], load: float) -> Plan:
        """With the base rates that give back these folds' claims, and their loaded losses."""
        plan, totals = Plan(1.0, 1.0, tuple(tables)), self.experience.totals(folds)
        rates = {name: plan.layers(self.experience.axes, name) for name in ("rate", "frequency")}
        sums = self.experience.book.total(partial(expected, rates=rates), folds)
        base_rate = float(self.actual(totals) * (1 + load) / sums["rate"])
        base_frequency = float(totals.claims / sums["frequency"])
        is_split = self.kind == "frequency_severity"
        return Plan(base_rate, base_rate / base_frequency if is_split else 1.0, plan.tables)

    def contender(self, plan: Plan, load: float = 0.0) -> Contender:
        """`load` is taken out of the plan's rate, since contenders predict capped losses."""
        axes = self.experience.axes
        rate = [*plan.layers(axes), (WHOLE, -np.log1p([load]))]
        return Contender(rate, None if self.kind == "tweedie" else plan.layers(axes, "frequency"))


class Study:
    def __init__(
        self, footing: Footing, hand: Hand, settings: PlanSettings, findings: Findings
    ) -> None:
        self._footing, self._settings, self._findings = footing, settings, findings
        self._book, self.design = footing.experience.book, Design(footing.experience, hand)
        held_out = (
            footing.totals.claims - footing.experience.totals(footing.experience.learning).claims
        )
        self.is_tested = held_out > 0
        self.in_cells = footing.experience.in_cells
        responses = (
            [FREQUENCY, SEVERITY] if footing.kind == "frequency_severity" else [footing.target]
        )
        self.parts = [
            self._part(response, self.design.current(response.name)) for response in responses
        ]
        self._glm = [
            self._part(own, []) for own in responses if self.is_tested and settings.compare
        ]
        for part in self.parts:
            part.add(self.design.terms(part.response.name))
        for part in self._glm:
            part.add(self.design.glm_terms())

    def learn(self) -> None:
        """The current plan's two-way tables count toward `interactions`."""
        carried = sum(len(table.axes) == 2 for table in self.design.hand.current)
        learn(
            self._footing.experience,
            self.parts,
            self.design.pairable(),
            max(self._settings.interactions - carried, 0),
            progress,
            self._glm,
        )

    def refit(self) -> None:
        """On the whole book, with the penalties and two-way tables that were chosen."""
        experience = self._footing.experience
        if experience.totals(experience.learning).records < self._footing.totals.records:
            progress("Fitting the whole book")
            settle(self._book, self.parts, EVERY)

    def tables(self) -> list[FactorTable]:
        hand, settings = self.design.hand, self._settings
        fitted = tabulate(
            self.design, self.parts, hand.features, settings.max_factor_change, settings.decimals
        )
        return [*fitted, *hand.fixed]

    def controls(self) -> list[FactorTable]:
        return tabulate(self.design, self.parts, self.design.hand.controls)

    def constrained_pairs(self) -> list[FactorTable]:
        """The two-way tables found for a monotone feature, whether or not it let them in."""
        monotone = set(self.design.hand.directions)
        pairs = [term for term in self.parts[0].terms if len(term.features) == 2]
        return [outline(self.design, term.grid) for term in pairs if monotone & set(term.features)]

    def contenders(self) -> dict[str, Contender]:
        """The plan as it now stands, and its rivals. None has seen the test data."""
        footing = self._footing
        tables = {"plan": self.tables(), "constant": list(self.design.hand.fixed)}
        if self.design.hand.current:
            tables["current_plan"] = [*self.design.hand.current, *self.design.hand.fixed]
        found = {
            name: footing.contender(footing.balanced([*own, *self.controls()], LEARNING, 0.0))
            for name, own in tables.items()
        }
        if (learned := footing.experience.totals(LEARNING)).premium > 0:
            found["tariff"] = Contender(loss_ratio=footing.actual(learned) / learned.premium)
        if self._glm:
            layers = [[*part.layers(), *part.offsets] for part in self._glm]
            found["glm"] = Contender(
                list(chain(*layers)), None if footing.kind == "tweedie" else layers[0]
            )
            if find_spec("lightgbm"):
                found["booster"] = Contender(boosters=self._boosters(learned.records))
            else:
                self._findings.note(
                    "The plan is not held against a booster: that needs the premium extra."
                )
        return found

    def _boosters(self, records: float) -> list[booster.Booster]:
        progress("Fitting a booster to compare with")
        design, share = self.design, min(BOOSTER_RECORDS / records, 1.0)
        if share < 1:
            self._findings.note(f"The booster learned from {share:.0%} of the plan's records.")
        ranks = {name: np.arange(len(design.axes[name]) - 1) for name in design.hand.edges}
        numbers = {name: np.append(own, np.nan) for name, own in ranks.items()} | {
            **design.hand.places
        }
        levels = [name for name in design.bases if name not in numbers]
        blank = [booster.Booster(own.response, levels, numbers, own.offsets) for own in self._glm]
        return self._book.on_sample(partial(booster.fit_each, boosters=blank), share)

    def _part(self, response: Response, current: Sequence[Layer]) -> Part:
        """With first guesses from the totals."""
        footing = self._footing
        totals, spread = footing.experience.totals(footing.experience.learning), USUAL_SPREAD
        if totals.valued and not footing.experience.in_cells:
            spread = max(totals.capped_squares / totals.loss / totals.severity, _LEAST_SPREAD)
        mean, dispersion = totals.claims / totals.exposure, 1.0
        if response == SEVERITY:
            mean, dispersion = totals.severity, spread - 1
        elif response != FREQUENCY:
            mean = footing.actual(totals) / totals.exposure
            dispersion = spread * totals.severity * mean ** (1 - response.power)
        strength = _FIRST_STRENGTH * np.sqrt(totals.claims)
        return Part(
            response, mean, dispersion, strength, [*current, *self.design.fixed(response.name)]
        )

    def penalties(self) -> pd.DataFrame:
        """The penalty that each table was given. It is empty for one that was dropped."""
        rows = [
            (part.response.name, " x ".join(term.features), choice.strength, choice.is_sharp)
            for part in self.parts
            for term, choice in zip(part.terms, part.choices, strict=True)
            if term.is_penalised
        ]
        table = pd.DataFrame(rows, columns=["part", "table", "strength", "sharp"])
        return table.astype({"strength": float, "sharp": bool}).replace(np.inf, np.nan)
