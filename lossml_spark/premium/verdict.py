"""Choose among the tested premiums, and say how far the choice can be trusted."""

from statistics import NormalDist

import pandas as pd

from lossml_spark.core.findings import Findings
from lossml_spark.premium.settings import PremiumSettings
from lossml_udfs.premium.assessment import CONSTANT, TARIFF, mini_max

_CHANCE = 0.025  # at most, that some model passes on a book with no signal
_OFF_LEVEL = 0.05


def _errors_needed(settings: PremiumSettings) -> float:
    """Repeats share their rows, so at best they halve the variance of one split's Gini."""
    shared = max(settings.test_share, 0.5)
    variance = shared + (1 - shared) / settings.repeats
    return NormalDist(sigma=variance**0.5).inv_cdf(1 - _CHANCE / len(settings.models))


class Verdict:
    """`scores` has a row of test figures for each premium, and `matrix` each pair's Gini.

    A model must beat the constant, in deviance and by more Gini than chance gives. Of those that
    do, mini-max picks one. A competitor that has seen the test rows has no say in this.
    """

    def __init__(
        self, settings: PremiumSettings, matrix: pd.DataFrame, scores: pd.DataFrame
    ) -> None:
        self._settings = settings
        self._seen = [name for name, own in settings.competitors.items() if not own.out_of_sample]
        self._matrix = matrix[~matrix["competing"].isin(self._seen)]
        self._needed = _errors_needed(settings) * scores["chance_error"]
        worst = mini_max(self._matrix)
        # A ready-made price may include loadings, which its deviance would count against it.
        is_closer = scores["deviance"] < scores["deviance"][CONSTANT]
        beats = (scores["gini"] > self._needed) & (is_closer | ~scores.index.isin(settings.models))
        ranked = dict.fromkeys([*worst.index, *scores.index])  # a lone model has no rival
        self._ranked = [name for name in ranked if beats[name] and name not in self._seen]
        passed = [name for name in self._ranked if name in settings.models]
        others = [name for name in ranked if name in settings.models]
        self._has_signal = bool(passed)
        self.name = (passed or ([CONSTANT] if settings.allow_constant else others))[0]
        self.scores = scores.drop(columns="chance_error").assign(
            largest_gini=worst,
            gini_needed=self._needed,
            chosen=1.0 * (scores.index == self.name),
            in_sample=pd.Series(1.0, self._seen),
        )

    def tell(self, findings: Findings) -> None:
        self._check_signal(findings)
        self._check_given_prices(findings)
        name, fair = self.name, self.scores.drop(self._seen)
        if name == CONSTANT:
            return
        if len(rivals := self._matrix[self._matrix["base"] == name]):
            rival = rivals.loc[rivals["gini"].idxmax()]
            findings.note(
                f"The most that a rival gains over {name} is {rival['competing']}'s Gini of "
                f"{rival['gini']:.3f}, with a standard error of {rival['standard_error']:.3f}."
            )
        splits = "split" if self._settings.repeats == 1 else "splits"
        findings.note(
            f"The test figures of {name} come from the {splits} that chose it, so on new "
            "business it will probably do a little worse."
        )
        if (least := fair["deviance"].idxmin()) != name:
            findings.note(f"By test deviance {least} is best.")
        if abs((balance := fair["balance"][name]) - 1) > _OFF_LEVEL:
            findings.note(
                f"On test data {name} charges {balance:.0%} of the losses, before rebasing."
            )

    def _check_signal(self, findings: Findings) -> None:
        is_flat, models = not self._has_signal, self.scores.loc[self._settings.models]
        name = (models["gini"] - models["gini_needed"]).idxmax() if is_flat else self.name
        own = models.loc[name]
        ratio = own["deviance"] / self.scores["deviance"][CONSTANT]
        fact = (
            f"{name} has a test Gini of {own['gini']:.3f}, where chance could give "
            f"{own['gini_needed']:.3f}, and {ratio:.1%} of a constant's deviance."
        )
        outcome = (
            "So the constant is published, and any true differences in risk go uncharged; "
            "allow_constant = false publishes a model regardless."
            if self.name == CONSTANT
            else f"{self.name} is published regardless: its differences in price may be noise."
        )
        findings.check(
            "test_deviance",
            ratio,
            f"No model beats a constant by more than chance. At best, {fact}" if is_flat else fact,
            warn=is_flat,
            advice=f"{outcome} Weak differences show better with more repeats, fewer features, or "
            "a cap on large claims.",
        )

    def _check_given_prices(self, findings: Findings) -> None:
        if self._ranked and (best := self._ranked[0]) not in self._settings.models:
            findings.warn(
                "tariff" if best == TARIFF else "competitor",
                self.scores["largest_gini"][best],
                f"{'The current tariff' if best == TARIFF else best} stands up better than any of "
                "the models. Keep it, or add the features that it uses.",
            )
        for name in self._settings.competitors:
            own = self.scores.loc[name]
            findings.check(
                "competitor_in_sample",
                own["gini"],
                f"{name} has a Gini of {own['gini']:.3f} on the test rows, and charges "
                f"{own['balance']:.0%} of their losses.",
                warn=name in self._seen,
                advice="It is taken to have been fitted to those rows, so its figures flatter it "
                "and it has no say in the choice. If it was made without this book's losses, set "
                "out_of_sample = true.",
                tell=True,
            )
