"""Numba, set up so that compiling is announced, takes none of a solve's time, and needs no disk."""

import hashlib
import logging
import math
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, event

from solvers.runtime.clock import CLOCK

_log = logging.getLogger(__name__)

_ANNOUNCEMENT = "robustam is compiling its kernels for this processor, which takes some seconds. %s"
_KEPT = "They are kept for next time."
_NOT_KEPT = "No cache folder is writable: set NUMBA_CACHE_DIR to one, to keep them for next time."
_QUIET_SECONDS = 60  # of solving, after which more compiling is news again
_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)

_has_cache: dict[Any, bool] = {}


def dispatcher_of(function: Callable[..., Any], edition: str, options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    # The cache goes by this name. By itself it notices changes in the function's own file only,
    # and machines that share its folder would race to number their files in one index.
    processor = dispatcher.targetctx.codegen().magic_tuple()
    function.__qualname__ += "_" + hashlib.sha256(f"{edition}{processor}".encode()).hexdigest()[:12]
    try:
        dispatcher._cache, _has_cache[dispatcher] = _ForgivingCache(function), True
    except RuntimeError:  # it found no writable folder
        _has_cache[dispatcher] = False
    return dispatcher


class _ForgivingCache(caching.FunctionCache):
    """A full disk or a damaged file costs only the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except _UNUSABLE:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_UNUSABLE):
            super().save_overload(sig, data)


class _ClockStopper(event.Listener):
    def on_start(self, event: Any) -> None:
        CLOCK.pause()

    def on_end(self, event: Any) -> None:
        CLOCK.resume()


class _Announcer(event.Listener):
    latest = -math.inf

    def on_start(self, event: Any) -> None:
        if (has_cache := _has_cache.get(event.data["dispatcher"])) is not None:
            if CLOCK.now() - self.latest > _QUIET_SECONDS:
                # As a warning, it reaches stderr even where logging was never set up.
                _log.warning(_ANNOUNCEMENT, _KEPT if has_cache else _NOT_KEPT)
            self.latest = CLOCK.now()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compiler_lock", _ClockStopper())  # held to compile, and to load from disk
event.register("numba:compile", _Announcer())
