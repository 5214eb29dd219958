"""conf/databricks_job.json against the Jobs API, as Databricks' own SDK describes it."""

import json
import re
from pathlib import Path

from databricks.sdk.service.jobs import JobSettings

PROJECT = Path(__file__).parents[2]


def test_the_job_has_only_fields_and_values_that_the_api_knows():
    """The SDK drops any that it does not."""
    job = json.loads((PROJECT / "conf/databricks_job.json").read_text())
    assert JobSettings.from_dict(job).as_dict() == job
    (task,) = (own["notebook_task"] for own in job["tasks"])
    notebook = PROJECT / "notebooks" / f"{task['notebook_path'].rpartition('/')[2]}.py"
    widgets = re.findall(r'widgets\.text\("(\w+)"', notebook.read_text())
    assert set(task["base_parameters"]) == set(widgets)
