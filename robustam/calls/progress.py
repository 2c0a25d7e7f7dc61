"""Showing the trace as it grows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Show = Callable[[dict[str, Any]], None]
Progress = bool | Show

_DIGITS = 7  # of the default tolerance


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
