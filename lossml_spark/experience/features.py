"""The features of a user's records."""

from lossml_spark.core.errors import ConfigError
from lossml_spark.experience.basis import CAPPED, ULTIMATE, WEIGHT
from lossml_spark.experience.layout import Layout, with_role
from lossml_spark.exposure.layout import CLOSED_ON, INCURRED, OUTCOME_COLUMNS, REPORTED_ON
from lossml_spark.sources.features import Feature, classify
from lossml_spark.sources.table import Table


def choose_features(table: Table, layout: Layout) -> list[Feature]:
    columns, from_exposure_job = layout.columns, bool(with_role(table, "policy_id"))
    names = layout.features
    if names is None:
        if not from_exposure_job:
            raise ConfigError(f"features is required. {table.name} has: {', '.join(table.dtypes)}.")
        premiums = [table.find(name) for name in (columns.premium, columns.annual_premium) if name]
        names = [name for name in with_role(table, "feature") if name not in premiums]
        names.append("prior_claims")
    table.require("features", *names)
    outcomes = [columns.exposure, columns.claim_amount, columns.claim_count, columns.claim_status]
    outcomes += [columns.incurred]
    if from_exposure_job:
        outcomes += [*OUTCOME_COLUMNS, INCURRED, REPORTED_ON, CLOSED_ON, ULTIMATE, WEIGHT, CAPPED]
    for name in names:
        if table.find(name) in {table.find(outcome) for outcome in outcomes if outcome}:
            raise ConfigError(
                f"{name} cannot be a feature: it gives away whether there was a claim."
            )
    return classify(table, list(dict.fromkeys(names)), layout.categorical)
