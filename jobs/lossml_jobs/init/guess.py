"""Guess from a file's columns which job it is for, and write its configuration."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lossml_jobs.init import pricing, triangles
from lossml_jobs.init.files import File, look
from lossml_spark import ConfigError, InputError
from lossml_spark.sources.options import FileOptions
from lossml_spark.sources.workbooks import SeveralSheetsError
from lossml_spark.storage.paths import Place


def starting_configuration(
    file: Place,
    claims: Place | None,
    ledger: Place | None,
    folder: Path,
    options: Mapping[str, Any],
) -> str:
    """`folder` is where the configuration will be, and `options` say how the files were saved."""
    FileOptions(**options)
    given = _sheet(file, folder, options, _is_main)
    listed = _sheet(claims, folder, options, _is_claims) if claims else None
    if not claims and "sheet" not in options and "sheet" in given.place and pricing.is_dated(given):
        with suppress(SeveralSheetsError):  # one workbook may hold the claims too
            listed = _sheet(file, folder, options, _is_claims)
    moved = _sheet(ledger, folder, options, _is_ledger) if ledger else None
    if moved and not listed:
        raise ConfigError("--transactions needs --claims, which give their policies and dates.")
    if pricing.is_dated(given):
        lines = pricing.exposure(given, listed, moved)
    elif not listed and triangles.is_triangles(given):
        lines = triangles.sections(given)
    elif listed or given.guess("exposure") or not pricing.amount_in(given):
        lines = pricing.risk_tree(given, listed)
    else:
        lines = pricing.severity(given)
    comments = ["The roles of the columns are guessed from their names and values: check each one."]
    comments += [line for own in (given, listed, moved) if own for line in own.comments]
    top = [f"# {' '.join(comment.split())}" for comment in comments]
    return "\n".join(
        [*top, "", 'warehouse = "warehouse"  # the results and the report', "", *lines, ""]
    )


def _sheet(
    file: Place, folder: Path, options: Mapping[str, Any], fits: Callable[[File], bool]
) -> File:
    """The file or, of a workbook's several sheets, the only one that fits."""
    try:
        return look(file, folder, options)
    except SeveralSheetsError as error:
        sheets = []
        for title in error.sheets:
            with suppress(InputError):  # a sheet of notes need be no table
                sheets.append(look(file, folder, {**options, "sheet": title}))
        if len(fitting := list(filter(fits, sheets))) != 1:
            raise
        return fitting[0]


def _is_main(sheet: File) -> bool:
    is_dated = pricing.is_dated(sheet) and not _is_claims(sheet)
    is_cells = triangles.is_triangles(sheet) and not sheet.guess("policy_id")
    return is_dated or is_cells or bool(sheet.guess("exposure"))


def _is_claims(sheet: File) -> bool:
    has_date = sheet.guess("claim_date") or sheet.guess("claim_id")
    return bool(sheet.guess("policy_id") and has_date)


def _is_ledger(sheet: File) -> bool:
    return bool(sheet.guess("claim_id") and sheet.guess("transaction_date"))
