"""Guess from a file's columns which job it is for, and write its configuration."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lossml_jobs.init import pricing, triangles
from lossml_jobs.init.files import look
from lossml_spark.sources.options import FileOptions


def starting_configuration(
    file: Path, claims: Path | None, folder: Path, options: Mapping[str, Any]
) -> str:
    """`folder` is where the configuration will be, and `options` say how the files were saved."""
    FileOptions(**options)
    given = look(file, folder, options)
    listed = look(claims, folder, options) if claims else None
    if given.guess("start_date") and given.guess("end_date"):
        lines = pricing.exposure(given, listed)
    elif triangles.is_triangles(given):
        lines = triangles.sections(given)
    elif listed or given.guess("exposure") or not given.guess("claim_amount"):
        lines = pricing.risk_tree(given, listed)
    else:
        lines = pricing.severity(given)
    comments = ["The roles of the columns are guessed from their names: check each one."]
    comments += [*given.comments, *(listed.comments if listed else [])]
    top = [f"# {' '.join(comment.split())}" for comment in comments]
    return "\n".join(
        [*top, "", 'warehouse = "warehouse"  # the results and the report', "", *lines, ""]
    )
