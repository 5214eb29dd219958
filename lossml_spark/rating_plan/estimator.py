"""The rating plan estimator."""

from contextlib import ExitStack

from lossml_spark.core.errors import ConfigError
from lossml_spark.core.formatting import in_words
from lossml_spark.rating_plan.fitting import fit_plan
from lossml_spark.rating_plan.model import RatingPlanModel
from lossml_spark.rating_plan.reading import read
from lossml_spark.rating_plan.settings import PlanSettings
from lossml_spark.rating_plan.study import Footing
from lossml_spark.sources.source import Input


class RatingPlan(PlanSettings):
    """Finds a base rate and tables of factors, each as fine as its experience can bear."""

    def fit(self, records: Input, claims: Input | None = None) -> RatingPlanModel:
        """`records` carry exposure. Their claims are on the same rows, or else in `claims`."""
        settings = self.narrowed(PlanSettings)
        current = RatingPlanModel.load(self.current_plan).plan.tables if self.current_plan else ()
        edited = RatingPlanModel.load(self.edited) if self.edited else None
        if edited:
            self._check_agrees(edited.settings)
        with ExitStack() as cache:
            reading = read(
                records, claims, settings, cache, current, edited.plan.tables if edited else ()
            )
            footing = Footing(reading.experience, settings, reading.records.table.name)
            if edited and edited.settings.model == "frequency_severity" and not footing.has_losses:
                raise ConfigError(f"{self.edited} is a plan of losses, and this is one of counts.")
            findings = reading.records.screening.findings
            filing = fit_plan(
                footing, reading.hand, settings, findings, edited.plan if edited else None
            )
        return RatingPlanModel.of(filing, reading)

    def _check_agrees(self, edited: PlanSettings) -> None:
        """Only the factors are taken from the workbook, so no other edit may be lost unseen."""
        names = {"offset", "expenses", "profit", "max_premium_change"}
        own = self.model_dump(include=names)
        for name, value in edited.model_dump(include=names, exclude_none=True).items():
            if value != own[name]:
                raise ConfigError(
                    f"{name} is {in_words(value)} in {self.edited} and {in_words(own[name])} in "
                    "the settings: make them agree, or delete it from the workbook's sheet plan."
                )
