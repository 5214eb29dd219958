# Databricks notebook source
# MAGIC %md
# MAGIC # Risk groups
# MAGIC Cut policies into exposure records, find credible groups, and score the book.

# COMMAND ----------

from datetime import date

from lossml_spark import ExposureBuilder, RiskTree, UltimateLosses, charts

dbutils.widgets.text("policies", "policies")
dbutils.widgets.text("claims", "claims")
policies = spark.table(dbutils.widgets.get("policies"))
claims = spark.table(dbutils.widgets.get("claims"))

# COMMAND ----------

as_of = date(2024, 12, 31)
exposure = ExposureBuilder(as_of=as_of).build(policies, claims)
print(*exposure.notes, sep="\n")
display(exposure.reconciliation)

# COMMAND ----------

# MAGIC %md
# MAGIC Bring the claims to what they will cost, at the prices of the year to be rated.

# COMMAND ----------

losses = UltimateLosses(trend={"to_date": date(2026, 1, 1)})
ultimate = losses.develop(exposure.records, exposure.claim_histories, as_of=as_of)
print(*ultimate.notes, sep="\n")
for figure in charts(ultimate).values():
    display(figure)

# COMMAND ----------

model = RiskTree(max_error=0.15, cap=30_000).fit(ultimate.records)
print(*model.summary.notes, sep="\n")
display(model.groups)

# COMMAND ----------

for figure in charts(model).values():
    display(figure)

# COMMAND ----------

# MAGIC %md
# MAGIC Score with `transform`, or give the same groups to another system as SQL.

# COMMAND ----------

display(model.transform(policies))
print(model.to_sql())
