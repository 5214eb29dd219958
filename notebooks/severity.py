# Databricks notebook source
# MAGIC %md
# MAGIC # Severity curves
# MAGIC Fit a curve to every county and class, with or without claims, and derive limit factors.

# COMMAND ----------

from lossml_spark import SeverityCurves, charts

for name in ("liability_claims", "counties", "classes"):
    dbutils.widgets.text(name, name)
claims = spark.table(dbutils.widgets.get("liability_claims"))
universe = [spark.table(dbutils.widgets.get(name)) for name in ("counties", "classes")]

# COMMAND ----------

model = SeverityCurves(
    segments=["county", "business_class"],
    features=["pct_agriculture", "injury_rate", "latitude", "longitude"],
    truncation=10_000,
    trend={"rate": 0.0947, "to_year": 2012},
    limits=[200_000, 500_000, 1_000_000],
    columns={"amount": "indemnity", "limit": "policy_limit", "date": "close_date"},
    sweep={"clusters": [3, 6], "knn": {"neighbors": [500, 1500]}, "gp": True},
).fit(claims, universe)

print(*model.summary.notes, sep="\n")
display(model.clusters)
display(model.book_ilfs())
display(model.ilfs())

# COMMAND ----------

for figure in charts(model).values():
    display(figure)
