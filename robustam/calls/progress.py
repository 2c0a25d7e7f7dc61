"""Following a solve: showing its trace, looking at its estimate, and stopping it."""

import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

Show = Callable[[dict[str, Any]], None]
Progress = bool | Show

_DIGITS = 7  # of the default tolerance


@dataclass(frozen=True)
class Running:
    """The solve that a callback is told of."""

    #: Gives the estimate so far, or None while there is none. Call it within the callback.
    estimate: Callable[[], Any]
    #: Ends the solve, which then returns its estimate so far.
    stop: Callable[[], object]


Callback = Callable[[dict[str, Any], Running], object]


@contextmanager
def stopping_on_interrupt(stop: Callable[[], object]) -> Iterator[None]:
    """The first Ctrl-C calls `stop`, and the second raises. A program's own handler is left."""
    usual = signal.default_int_handler
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, usual)
        stop()
        with suppress(RuntimeError, OSError):  # it may have interrupted another write
            print("\nStopping with the estimate so far. Ctrl-C again aborts.", file=sys.stderr)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@contextmanager
def progress_display(progress: Progress) -> Iterator[Show]:
    if progress is not True:
        yield progress or (lambda entry: None)
        return
    from tqdm import tqdm

    # The number of iterations is not known ahead, so the bar counts digits that have settled.
    with tqdm(total=_DIGITS, desc="waiting", bar_format="{desc} |{bar:24}| {elapsed}") as bar:

        def show(entry: dict[str, Any]) -> None:
            digits = min(max(-math.log10(max(entry["step"], 1e-99)), 0), _DIGITS)
            text = f"{entry['stage']:>9} {entry['iteration']:4d}  step {entry['step']:.0e}"
            bar.set_description_str(text, refresh=False)
            bar.miniters = 0
            bar.update(digits - bar.n)

        yield show
        bar.update(_DIGITS - bar.n)
