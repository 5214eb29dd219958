# Databricks notebook source
# MAGIC %md
# MAGIC # Nightly refresh
# MAGIC Run a configuration's jobs up to yesterday. Those with nothing new are skipped.

# COMMAND ----------

from datetime import date, timedelta
from pathlib import Path

import lossml_jobs

dbutils.widgets.text("config", "/Volumes/main/pricing/lossml/nightly.toml")
dbutils.widgets.text("warehouse", "main.pricing")
dbutils.widgets.text("report", "/Volumes/main/pricing/lossml/report.html")

# COMMAND ----------

report, yesterday = dbutils.widgets.get("report"), date.today() - timedelta(1)
warehouse = lossml_jobs.run(
    dbutils.widgets.get("config"),
    dbutils.widgets.get("warehouse"),
    changes=[f"exposure.as_of={yesterday}", f"report={report}"],
)
warehouse.clean(keep_days=90)
display(warehouse.read("runs"))

# COMMAND ----------

displayHTML(Path(report).read_text(encoding="utf-8"))
