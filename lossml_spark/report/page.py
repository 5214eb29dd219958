"""The report: one HTML page that needs no other file, made from the warehouse alone."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.findings import progress
from lossml_spark.core.formatting import column_text, is_number_column
from lossml_spark.core.versions import package_version
from lossml_spark.report import movement
from lossml_spark.report.results import Results, of_run
from lossml_spark.report.section import Section, section_of
from lossml_spark.storage.names import is_path
from lossml_spark.storage.paths import Place, as_place, is_on_driver, locate, writing_file
from lossml_spark.warehouse.log import CLEAN, Entry, complete_by_job, expired, newer_sources
from lossml_spark.warehouse.warehouse import Warehouse

_MOST_MOVED = 15


@dataclass
class _Shown:
    run: Entry
    table: dict[str, Any]
    rejects: dict[str, Any]
    pictures: list[dict[str, str]]
    checked: Entry | None = None  # a later run that found nothing to do
    earlier: Entry | None = None
    causes: list[str] = field(default_factory=list)
    moved: dict[str, Any] | None = None


def write_report(
    warehouse: Warehouse,
    path: str | Path | None = None,
    *,
    title: str | None = None,
    run_id: str | None = None,
) -> Place:
    """Write the page for each job's last complete run, or as things stood when `run_id` ended.

    `path` may be a URI. By default it is `report.html`, in the warehouse if the driver has that.
    """
    from jinja2 import Environment, StrictUndefined

    entries = _up_to(warehouse, run_id)
    runs = complete_by_job(entries)
    order = sorted(runs, key=lambda job: section_of(job).place)
    if not order:
        raise InputError(f"{warehouse.location} has no complete run to report.")
    progress("Drawing the charts")
    pages = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters |= {"job": _title, "time": lambda time: f"{time:%Y-%m-%d %H:%M} UTC"}
    page = pages.from_string(
        files("lossml_spark.report").joinpath("page.html").read_text("utf-8")
    ).render(
        title=title or "Loss models",
        location=warehouse.location,
        version=package_version(),
        last=entries[-1],
        cautions=list(_cautions(entries)),
        data=_shown(_rows_read([runs[job][-1] for job in order])),
        sections=[_section(warehouse, runs[job], entries) for job in order],
        settings=movement.flattened,
    )
    is_local = is_path(warehouse.location) and is_on_driver(warehouse.location)
    name = f"report-{run_id}.html" if run_id else "report.html"
    target = as_place(locate(path or Path(warehouse.location if is_local else ".", name)))
    with writing_file(target) as draft:
        draft.write_text(page, encoding="utf-8")
    return target


def _title(job: str) -> str:
    return section_of(job).title


def _up_to(warehouse: Warehouse, run_id: str | None) -> list[Entry]:
    entries = [entry for entry in warehouse.log.entries() if entry.job != CLEAN]
    ids = [entry.run_id for entry in entries]
    if run_id and run_id not in ids:
        raise InputError(f"{warehouse.location} has no run {run_id}: see lossml show runs.")
    entries = entries[: ids.index(run_id) + 1] if run_id else entries
    for runs in complete_by_job(entries).values():
        warehouse.log.versions(runs[-1].run_id)  # refuses a run that has been cleaned away
    return entries


def _cautions(entries: Sequence[Entry]) -> Iterator[str]:
    """Where the results shown are not those that a reader would take them for."""
    shown = {job: runs[-1] for job, runs in complete_by_job(entries).items()}
    for job, last in {entry.job: entry for entry in entries}.items():
        if last.status == "failed":
            instead = " The results here are from the run before." * (job in shown)
            # The error itself may quote a row.
            cause = ", and lossml show runs says why."
            if last.warnings:
                cause = f", since it was strict. {' '.join(last.warnings)}"
            yield f"{_title(job)}: the last run failed{cause}{instead}"
    for job, run in shown.items():
        for source in dict.fromkeys(newer_sources(run, list(shown.values()))):
            yield f"{_title(job)}: made from an earlier run of {source} than the one here."


def _section(warehouse: Warehouse, runs: Sequence[Entry], entries: Sequence[Entry]) -> _Shown:
    run, layout = runs[-1], section_of(runs[-1].job)
    results = of_run(warehouse.store, run, layout.own_names)
    has_rejects = any(rejected for *_, rejected in run.findings["data"])
    section = _Shown(
        run,
        _shown(results.shown, run.findings["rows"]),
        _shown(_reasons(warehouse, run) if has_rejects else pd.DataFrame()),
        list(_pictures(layout, results)),
    )
    last = [entry for entry in entries if entry.job == run.job][-1]
    if last.status == "skipped":
        section.checked = last
    if len(runs) > 1 and runs[-2].run_id not in expired(warehouse.log.entries()):
        earlier = section.earlier = runs[-2]
        moved = movement.moved(layout, of_run(warehouse.store, earlier, layout.own_names), results)
        section.causes = movement.causes(earlier, run)
        section.moved = _shown(moved.head(_MOST_MOVED), len(moved))
    return section


def _rows_read(runs: Sequence[Entry]) -> pd.DataFrame:
    counts = [(_title(run.job), *source) for run in runs for source in run.findings["data"]]
    table = pd.DataFrame(counts, columns=["job", "source", "rows", "rejected"])
    return table.assign(accepted=table["rows"] - table["rejected"])


def _reasons(warehouse: Warehouse, run: Entry) -> pd.DataFrame:
    """Counts alone: the rows may name people, and the page is for passing round."""
    table = f"{run.job}_rejects"
    counts = warehouse.store.counts(table, run.outputs[table], ["source", "reason"])
    return counts.sort_values(["rows", "reason"], ascending=[False, True])


def _shown(table: pd.DataFrame, total: int = 0) -> dict[str, Any]:
    columns = [column_text(own) for _, own in table.items()]
    return {
        "names": list(table),
        "is_number": [is_number_column(own) for _, own in table.items()],
        "rows": list(zip(*columns, strict=True)),
        "total": total,
    }


def _pictures(layout: Section, results: Results) -> Iterator[dict[str, str]]:
    from matplotlib import rc_context

    for draw in layout.charts:
        # The browser sets the text, so it has every script; as an image, an SVG can run nothing.
        with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            try:
                if (chart := draw(results)) is None:
                    continue
                chart.figure.savefig(image := io.BytesIO(), format="svg", dpi=150)
            except Exception as error:  # the figures are published, and the rest can still be read
                yield {
                    "title": draw.__name__,
                    "caption": f"Could not be drawn: {error!r}",
                    "svg": "",
                }
                continue
        svg = base64.b64encode(image.getvalue()).decode()
        yield {"title": chart.title, "caption": chart.caption, "svg": svg}
