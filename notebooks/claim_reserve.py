# Databricks notebook source
# MAGIC %md
# MAGIC # Claim reserves
# MAGIC A reserve for each reported claim, and for those to come, at a year's end. This needs the
# MAGIC `reserving` extra.

# COMMAND ----------

from lossml_spark import ClaimReserving, charts

dbutils.widgets.text("claims", "injury_claims")
dbutils.widgets.text("payments", "injury_payments")
claims = spark.table(dbutils.widgets.get("claims"))
payments = spark.table(dbutils.widgets.get("payments"))

# COMMAND ----------

model = ClaimReserving(
    features=["line", "claimant_age", "report_delay"],
    modifiers=["line", "claimant_age"],
    as_of_year=2024,
    columns={"origin": "accident_year", "report_delay": "report_delay"},
).fit(claims, payments)

print(*model.summary.notes, sep="\n")
display(model.summary.tables["totals"])
display(model.reserves)

# COMMAND ----------

for figure in charts(model).values():
    display(figure)
