"""Robust phase retrieval: `recover` in this process, or a `Client` for the service."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robustam.calls.call import File
    from robustam.calls.local import recover
    from robustam.client.session import Client
    from robustam.errors import InputError, JobError, RobustamError, ServiceError
    from robustam.result.record import Result

__version__ = "0.1.0"
__all__ = [
    "Client",
    "File",
    "InputError",
    "JobError",
    "Result",
    "RobustamError",
    "ServiceError",
    "recover",
]

# Loaded on first use, so that the command line answers without importing the solvers.
_HOMES = {"Client": "client", "File": "calls.call", "Result": "result", "recover": "calls.local"}


def _check_solvers_is_ours() -> None:
    """Loading ours in its place would hand it to the user's own `import solvers` too."""
    if "solvers" in sys.modules:
        found = getattr(sys.modules["solvers"], "__file__", None)
    else:
        found = getattr(importlib.util.find_spec("solvers"), "origin", None)
    ours = Path(__file__).parents[1] / "solvers" / "__init__.py"
    if found and Path(found).resolve() != ours.resolve():
        culprit = Path(found).parent if Path(found).stem == "__init__" else found
        raise ImportError(
            f"{culprit} hides the package `solvers`, which is part of robustam. Rename it, say to "
            "my_solvers, or start Python in another folder or as `python -P`."
        )


_check_solvers_is_ours()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'robustam' has no attribute {name!r}")
    return getattr(importlib.import_module(f"robustam.{_HOMES.get(name, 'errors')}"), name)
