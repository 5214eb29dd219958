#!/usr/bin/env bash
# Install lossml on a node of a managed cluster, and leave the runtime's own libraries alone.
# Keep the wheel and managed-runtime.txt in FOLDER. The defaults are those of databricks_job.json.
set -euo pipefail
FOLDER=${FOLDER:-/Volumes/main/pricing/lossml}
PIP=${PIP:-/databricks/python/bin/pip}

# The runtime's Spark and its compiled libraries were built against these very versions.
KEPT=$(mktemp)
trap 'rm -f "$KEPT"' EXIT
"$PIP" list --format=freeze | sed -nE '/^(numpy|pandas|pyarrow|scipy|scikit-learn)==/Ip' >"$KEPT"

if ! "$PIP" install --constraint "$KEPT" --requirement "$FOLDER/managed-runtime.txt"; then
  echo "lossml was not installed. If pip names a conflict with $(xargs <"$KEPT"), use a later" \
    "runtime, or take the jobs that you do not need out of managed-runtime.txt." >&2
  exit 1
fi
"$PIP" install --no-deps "$FOLDER"/lossml_spark-*.whl
