"""Heavy libraries are optional: say how to get one that is missing."""

import sys
from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec

from lossml_spark.core.errors import SetupError

_NEED_OPENMP = {"lightgbm", "xgboost"}


class MissingExtraError(SetupError):
    """An optional library is not installed."""


def require_extra(extra: str, packages: Iterable[str]) -> None:
    packages = set(packages)
    if missing := sorted({package for package in packages if find_spec(package) is None}):
        raise MissingExtraError(
            f"This job needs {', '.join(missing)}. Install lossml again with its {extra} extra, "
            f"as in: pip install '.[{extra}]'"
        )
    if sys.platform == "darwin":
        for package in sorted(packages & _NEED_OPENMP):
            _require_openmp(package)


def _require_openmp(package: str) -> None:
    """Its wheel for macOS leaves the library out, and a worker would be the first to find that."""
    try:
        import_module(package)
    except (OSError, ValueError) as error:  # XGBoost's own error is a ValueError
        if "libomp" not in str(error):
            raise
        raise MissingExtraError(f"On macOS, {package} needs OpenMP: brew install libomp") from None
