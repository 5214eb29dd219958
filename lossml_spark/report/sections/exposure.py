"""Exposure and claims by year."""

from lossml_spark.report.results import Results
from lossml_spark.report.section import Section


def _figures(results: Results) -> dict[str, float]:
    years = results.shown.rename(columns={"paid": "settled_amount"}).set_index("year")
    cells = years.drop(columns=["records", "days"], errors="ignore").stack()
    return {f"{name.replace('_', ' ')}, {year}": value for (year, name), value in cells.items()}


SECTION = Section("Exposure", 10, figures=_figures)
