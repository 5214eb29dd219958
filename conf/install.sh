#!/usr/bin/env bash
# Install lossml on a node of a managed cluster, and leave the runtime's pyspark alone.
# Keep the wheel and managed-runtime.txt in FOLDER. The defaults are those of databricks_job.json.
set -euo pipefail
FOLDER=${FOLDER:-/Volumes/main/pricing/lossml}
PIP=${PIP:-/databricks/python/bin/pip}

"$PIP" install --requirement "$FOLDER/managed-runtime.txt"
"$PIP" install --no-deps "$FOLDER"/lossml_spark-*.whl
