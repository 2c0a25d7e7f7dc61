"""What a claimed task reads and writes. A write counts only while the lease holds."""

import errno
import logging
import shutil
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import redis

from robustam.formats.base import Decoded
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import Prepared, prepare
from robustam.schema.request import RecoverRequest
from robustam.store.arrays import StoredFactors, load
from robustam.store.checkpoints import read_checkpoint
from robustam.store.content import Content, digest_of
from robustam.store.gathering import cache_folder, sealed
from robustam.store.ledger import Record
from robustam.store.results import staged_bundle
from robustam.store.script import Enclosed
from robustam.store.spec import JobSpec
from robustam.store.store import Store
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Checkpoint
from worker.lease import Lease, Stopped

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")
_STORAGE_PATIENCE_SECONDS = 120


class TaskStorage:
    def __init__(
        self, store: Store, lease: Lease, record: Record, drain_deadline: Callable[[], float]
    ) -> None:
        self.store, self.ledger, self.record = store, store.ledger, record
        self.lease, self.claim, self.drain_deadline = lease, lease.claim, drain_deadline

    def prepared(
        self, spec: JobSpec, request: RecoverRequest, more: dict[str, Decoded] | None = None
    ) -> Prepared:
        contents = self.store.contents(spec.blobs)
        arrays = {name: load(array, contents) for name, array in spec.inputs.items()} | (more or {})
        kind = next((name for name in ("matrix", "phases") if name in arrays), None)
        cache = StoredFactors(self.store, spec.inputs[kind].blob, kind) if kind else None
        return prepare(request, Inputs(arrays, cache), self.store.settings)

    def saved(self, kind: str) -> Checkpoint | None:
        if not (blob := self.record.get(f"{kind}:{self.claim.part}")):
            return None
        return self.patiently(lambda: read_checkpoint(self.store.content(blob)))

    def finished_parts(self) -> list[Content]:
        blobs = [self.record[f"result:{part}"] for part in range(int(self.record["parts"]))]
        contents = self.patiently(partial(self.store.contents, blobs))
        return [contents[blob] for blob in blobs]

    def seal(self) -> None:
        """Join a closed scan's pieces, after which it is a job like any other."""
        claim = self.claim
        shutil.rmtree(cache_folder(self.store, claim.job), ignore_errors=True)
        with self.store.scratch() as folder:
            spec, fresh = sealed(self.store, self.record, folder)
            text = spec.model_dump_json()
            # The blobs that the job had from its start may still be in the journal.
            with self.store.adding(claim.holder, fresh):
                if not self.ledger.scans.seal(claim.job, claim.token, spec.blobs, text):
                    raise Stopped
        self.record["spec"] = text

    def keep(self, kind: str, summary: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.save(summary, arrays, partial(self.ledger.keep, self.claim, kind))

    def save(
        self,
        summary: dict[str, Any],
        arrays: dict[str, Array],
        record: Callable[[str, Enclosed], int],
    ) -> int:
        with staged_bundle(self.store, summary, arrays) as content:
            blob = digest_of(content)
            with self.store.recording(self.claim.holder, {blob: content}) as enclosed:
                if not (outcome := record(blob, enclosed)):
                    raise Stopped
        return outcome

    def patiently(self, action: Callable[[], Outcome]) -> Outcome:
        """Outlast a broker, a bucket or a full disk: none of them is the job's fault."""
        began = time.monotonic()
        while True:
            try:
                return action()
            except (redis.RedisError, OSError) as error:
                is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
                if not (is_full or isinstance(error, redis.RedisError | ConnectionError)):
                    raise
                log.warning("waiting for storage: %s", error, extra={"job": self.claim.job})
            # The fault may be this host's alone, so in the end another worker gets its turn.
            give_up_at = min(began + _STORAGE_PATIENCE_SECONDS, self.drain_deadline())
            if self.lease.lost_at or time.monotonic() > give_up_at:
                raise Stopped
            time.sleep(0.5)
