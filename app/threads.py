"""Blocking steps of a request, off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")

# As many threads as Starlette's own pool, which takes longer to hand work over and back.
_threads = ThreadPoolExecutor(40, thread_name_prefix="request")


async def in_thread(function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    return await asyncio.get_running_loop().run_in_executor(_threads, function, *arguments)
