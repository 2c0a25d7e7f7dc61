"""Some finished shares of an imaging job as a bundle."""

from typing import Any

from robustam.store.content import Content
from robustam.store.results import read_bundle
from solvers.imaging.instrument import Share
from solvers.runtime.arrays import Array
from solvers.solve import FinishedShares


def shares_bundle(done: FinishedShares) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = {
        f"{index}/{name}": values
        for index, share in enumerate(done.shares)
        for name, values in share.items()
    }
    return vars(done) | {"shares": len(done.shares)}, arrays


def read_shares(content: Content) -> FinishedShares:
    summary, arrays = read_bundle(content, None)
    shares: list[Share] = [{} for _ in range(summary["shares"])]
    for path, values in arrays.items():
        index, _, name = path.partition("/")
        shares[int(index)][name] = values.copy()  # a solver may write to them
    return FinishedShares(shares, summary["trace"], summary["seconds"], summary["timed_out"])
