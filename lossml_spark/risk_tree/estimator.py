"""The risk tree estimator."""

from contextlib import ExitStack

import pandas as pd

from lossml_spark.core.findings import Summary, metric_rows
from lossml_spark.experience.records import read_records
from lossml_spark.risk_tree.binned import centre_of
from lossml_spark.risk_tree.comparison import off_the_shelf, on_less_data
from lossml_spark.risk_tree.diagnostics import assess, importance, quantiles
from lossml_spark.risk_tree.groups import (
    check_groups,
    check_open,
    check_summarised_rows,
    group_table,
)
from lossml_spark.risk_tree.model import RiskTreeModel
from lossml_spark.risk_tree.settings import TreeSettings
from lossml_spark.risk_tree.training import train
from lossml_spark.sources.source import Input


class RiskTree(TreeSettings):
    """Finds risk groups that are each actuarially credible (ProbE)."""

    def fit(self, records: Input, claims: Input | None = None) -> RiskTreeModel:
        """`records` carry exposure. Their claims are on the same rows, or else in `claims`."""
        with ExitStack() as cache:
            book = read_records(records, claims, self.layout, cache)
            check_summarised_rows(book, self)
            trained = train(book, centre_of(book, self.cap), self)
            open_cost = check_open(book, trained.tally, self)
            figures, curves = assess("probe", trained, self, open_cost)
            if self.compare:
                plain = self.model_copy(update={"shrink": False, "monotone": {}})
                rivals = [(*rival, self) for rival in on_less_data(book, trained, self)]
                rivals += [(*rival, plain) for rival in off_the_shelf(book, trained, self)]
                for rival in rivals:
                    rival_figures, rival_curves = assess(*rival, open_cost)
                    figures, curves = figures | rival_figures, curves + rival_curves

        groups = group_table(trained.root, trained.features, trained.tally, self, book.basis.words)
        lift = pd.concat(curves, ignore_index=True)
        findings = book.screening.findings
        findings.add(trained.findings)
        check_groups(findings, groups, trained.tally, self)
        summary = Summary(
            RiskTreeModel.kind,
            metric_rows(figures),
            book.screening.rejects,
            findings,
            {
                "lift": lift.set_index(["model", "split"]).reset_index(),
                "qq": quantiles(trained.tally, self),
                "importance": importance(trained, self),
            },
        )
        settings = self.narrowed(TreeSettings)
        return RiskTreeModel(settings, trained.root, trained.features, groups, summary)
