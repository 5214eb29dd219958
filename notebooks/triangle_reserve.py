# Databricks notebook source
# MAGIC %md
# MAGIC # Triangle reserves
# MAGIC Build a triangle for each line from dated payments, and set its reserve beside the chain
# MAGIC ladder's.

# COMMAND ----------

from lossml_spark import TriangleReserving, charts

dbutils.widgets.text("claims", "injury_claims")
dbutils.widgets.text("payments", "injury_payments")
claims = spark.table(dbutils.widgets.get("claims"))
payments = spark.table(dbutils.widgets.get("payments")).join(claims, "claim_id", "left")

# COMMAND ----------

summary = TriangleReserving(
    keys=["line"],
    columns={"origin": "accident_year", "payment_date": "payment_date"},
).estimate(payments)

print(*summary.notes, sep="\n")
display(summary.tables["totals"])
display(summary.tables["reserves"])
display(summary.tables["chain_ladder"])

# COMMAND ----------

for figure in charts(summary).values():
    display(figure)
