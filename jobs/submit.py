"""The spark-submit entry point: spark-submit jobs/submit.py run --config FILE"""

import sys

try:
    from lossml_jobs.cli import main
except ModuleNotFoundError as error:
    sys.exit(f"{error} in {sys.executable}: set PYSPARK_PYTHON to the Python that has lossml.")

main()
