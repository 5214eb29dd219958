# Databricks notebook source
# MAGIC %md
# MAGIC # Risk groups
# MAGIC Cut policies into exposure records, find credible groups, and score the book.

# COMMAND ----------

from datetime import date

from lossml_spark import ExposureBuilder, RiskTree, charts

dbutils.widgets.text("policies", "policies")
dbutils.widgets.text("claims", "claims")
policies = spark.table(dbutils.widgets.get("policies"))
claims = spark.table(dbutils.widgets.get("claims"))

# COMMAND ----------

with ExposureBuilder(as_of=date(2024, 12, 31)).build(policies, claims) as exposure:
    print(*exposure.notes, sep="\n")
    display(exposure.rejects)
    model = RiskTree(max_error=0.15, cap=30_000).fit(exposure.records)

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
