"""Robust phase retrieval: `recover` in this process, or a `Client` for the service."""

import importlib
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


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'robustam' has no attribute {name!r}")
    return getattr(importlib.import_module(f"robustam.{_HOMES.get(name, 'errors')}"), name)
