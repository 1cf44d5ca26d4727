"""Packages that only some users need."""

import importlib
from types import ModuleType


def require_extra(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs the package {error.name}. Run: pip install {package or module} "
            f'(or, in a clone of gpustab, pip install ".[{extra}]")'
        ) from None
