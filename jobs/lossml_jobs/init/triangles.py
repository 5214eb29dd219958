"""A configuration for a file of triangles."""

from lossml_jobs.init.files import File, mapped, toml


def is_triangles(cells: File) -> bool:
    has_ages = cells.guess("lag") or cells.guess("payment_date")
    return _is_wide(cells) or bool(cells.guess("origin") and has_ages)


def _is_wide(cells: File) -> bool:
    return sum(name.isdecimal() for name in cells.rows) > 1


def sections(cells: File) -> list[str]:
    is_wide = _is_wide(cells)
    is_dated = not is_wide and not cells.guess("lag")
    columns = cells.columns(
        "origin" if is_wide else f"origin {'payment_date' if is_dated else 'lag'} amount"
    )
    if is_wide and not columns["origin"]:
        columns["origin"] = cells.rows.columns[0]
    place = [name for role, name in columns.items() if name and role != "amount"]
    keys = []
    if is_dated or cells.rows.duplicated(place).any():
        keys = [
            name for name in cells.features(columns.values()) if cells.rows[name].dtype == object
        ]
    return [
        "[triangle_reserve]",
        f"triangles = {cells.source}",
        f"keys = {toml(keys)}  # the columns that tell one triangle from another",
        *(
            []
            if is_dated
            else ["# cumulative = true  # needed: true for totals to date, or else false"]
        ),
        *mapped("triangle_reserve", columns),
    ]
