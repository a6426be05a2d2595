"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str = "This") -> ModuleType:
    """Imports `module`, or says which extra brings it and what `purpose` needed it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the '{extra}' extra. "
            f"In the stratjax folder, run: pip install '.[{extra}]'"
        ) from error
