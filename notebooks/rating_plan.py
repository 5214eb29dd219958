# Databricks notebook source
# MAGIC %md
# MAGIC # A rating plan
# MAGIC Fit a base rate and tables of factors to the exposure job's records, see who moves against
# MAGIC the current premium, and score with it.

# COMMAND ----------

from lossml_spark import RatingPlan, charts

dbutils.widgets.text("records", "exposure_records")
records = spark.table(dbutils.widgets.get("records"))

# COMMAND ----------

model = RatingPlan(
    features=["driver_age", "vehicle", "area", "annual_miles"],
    cap=30_000,
    monotone={"annual_miles": "increasing"},
    decimals=3,
    expenses={"fixed": 20, "variable": 0.22},
    profit=0.05,
    columns={"annual_premium": "annual_premium"},
).fit(records)

print(f"The base rate is {model.base_rate:,.2f}.", *model.summary.notes, sep="\n")
display(model.factors)

# COMMAND ----------

for figure in charts(model).values():
    display(figure)

# COMMAND ----------

display(model.transform(records))
