"""What a task is to solve, read from its job's record and blobs."""

from functools import cached_property

from robustam.problem.inputs import Inputs
from robustam.problem.prepare import Prepared, prepare
from robustam.schema.request import RecoverRequest
from robustam.store.arrays import StoredFactors, load
from robustam.store.ledger import Reply
from robustam.store.spec import JobSpec
from robustam.store.store import Store


class Assignment:
    """Only of what never changes in a record, so it may be read before the task is claimed."""

    def __init__(self, job: Reply, store: Store) -> None:
        self.job, self.store = job, store

    @cached_property
    def spec(self) -> JobSpec:
        return JobSpec.model_validate_json(self.job.record["spec"])

    @cached_property
    def request(self) -> RecoverRequest:
        return RecoverRequest.model_validate(self.spec.request)

    @cached_property
    def prepared(self) -> Prepared:
        inputs, store = self.spec.inputs, self.store
        contents = store.contents(self.spec.blobs, self.job.journalled)
        arrays = {name: load(array, contents) for name, array in inputs.items()}
        kind = next((name for name in ("matrix", "phases") if name in inputs), None)
        cache = StoredFactors(store, inputs[kind].blob, kind) if kind else None
        return prepare(self.request, Inputs(arrays, cache), store.settings)
