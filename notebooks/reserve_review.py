# Databricks notebook source
# MAGIC %md
# MAGIC # Reserve review
# MAGIC Build a triangle for each line from dated payments, select factors and a tail, and see the
# MAGIC reserve with its errors, its cash flows and its movement since last year.

# COMMAND ----------

from lossml_spark import ReserveReview, charts

dbutils.widgets.text("claims", "injury_claims")
dbutils.widgets.text("payments", "injury_payments")
claims = spark.table(dbutils.widgets.get("claims"))
payments = spark.table(dbutils.widgets.get("payments")).join(claims, "claim_id", "left")

# COMMAND ----------

summary = ReserveReview(
    keys=["line"],
    last=5,
    discount=0.03,
    selections=[{"segment": {"line": "liability"}, "tail": 1.01, "reason": "Late settlements"}],
    columns={"origin": "accident_year", "payment_date": "payment_date", "paid": "amount"},
).estimate(payments)

print(*summary.notes, sep="\n")
for name in ("selected", "provisions", "movement"):
    display(summary.tables[name])

# COMMAND ----------

for figure in charts(summary).values():
    display(figure)
