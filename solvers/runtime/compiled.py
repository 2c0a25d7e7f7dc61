"""Decorators for compiled loops. The compiler is loaded only when one of them is first called."""

import functools
import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

from solvers.runtime.clock import CLOCK

Function = TypeVar("Function", bound=Callable[..., Any])

_loading = threading.Lock()


def kernel(function: Function) -> Function:
    """For fused element-wise loops. NaN and infinity have no meaning in them."""
    # A compiled caller carries a copy that may round differently. Unless it is inlined, all callers
    # share whichever copy was loaded first, and an answer would depend on the jobs before it.
    return cast(Function, Compiled(function, nogil=True, fastmath=True, forceinline=True))


def strict_kernel(function: Function) -> Function:
    """For loops in which NaN and infinity keep their meaning, and sums their order."""
    return cast(Function, Compiled(function, nogil=True))


class Compiled:
    """Stands in for numba's dispatcher, to Python and to other compiled functions."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        functools.update_wrapper(self, function)
        self.function, self.options = function, options
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.dispatcher(*arguments, **keywords)

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            CLOCK.pause()
            try:
                from solvers.runtime.compiler import dispatcher_of

                with _loading:
                    if self._dispatcher is None:
                        self._dispatcher = dispatcher_of(self.function, self.edition, self.options)
            finally:
                CLOCK.resume()
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        return self.dispatcher._numba_type_

    @property
    def edition(self) -> str:
        """A digest of this function, and of the functions and constants compiled into it."""
        digest, found = hashlib.sha256(), [self]
        for member in found:
            function = member.function
            digest.update(repr((member.options, function.__defaults__)).encode())
            for part in _ingredients(function.__code__, function.__globals__):
                if not isinstance(part, Compiled):
                    digest.update(pickle.dumps(part))
                    continue
                if part not in found:
                    found.append(part)
                digest.update(b"%d" % found.index(part))
        return digest.hexdigest()


def _ingredients(code: CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """The instructions, and every value that they name: here, or in one of our modules."""
    yield from (code.co_code, *code.co_names)
    for constant in code.co_consts:
        yield from _ingredients(constant, scope) if isinstance(constant, CodeType) else [constant]
    scopes = [scope]
    for names in scopes:
        for value in (names[name] for name in code.co_names if name in names):
            if not isinstance(value, ModuleType):
                yield value
            elif value.__name__.startswith("solvers") and all(vars(value) is not s for s in scopes):
                scopes.append(vars(value))
