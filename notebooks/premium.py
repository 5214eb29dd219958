# Databricks notebook source
# MAGIC %md
# MAGIC # Premium models
# MAGIC Compare Tweedie models with the current tariff. This needs the `premium` extra, and the
# MAGIC exposure job's records.

# COMMAND ----------

from lossml_spark import PremiumComparison, charts

dbutils.widgets.text("records", "exposure_records")
records = spark.table(dbutils.widgets.get("records"))

# COMMAND ----------

model = PremiumComparison(
    features=["driver_age", "vehicle", "area", "annual_miles"],
    models=["glm", "gbm"],
    cap=30_000,
    columns={"tariff": "annual_premium"},
).fit(records)

print(f"{model.name} is chosen.", *model.summary.notes, sep="\n")
display(model.summary.tables["gini"])

# COMMAND ----------

for figure in charts(model).values():
    display(figure)
