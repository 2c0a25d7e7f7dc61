"""Small blobs wait in Redis, beside their records, until the API makes files of them."""

import time
from contextlib import closing, suppress

import pytest
import redis

from robustam.settings import Settings
from robustam.store import store as store_module
from robustam.store.content import SMALL_BYTES, digest_of
from robustam.store.ledger import Claim, Task, new_id
from robustam.store.store import Store
from tests.support import eventually

DATA = b"\x93NUMPY \xff\0\r\n is not text"
BLOB = digest_of(DATA)


@pytest.fixture
def store(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "_COLLECTION_GRACE_SECONDS", 0)
    store = Store(Settings(data_dir=tmp_path, redis_url=broker.url))
    with closing(store.ledger):
        yield store


def submit(store, blobs, once=None):
    job = new_id()
    with store.recording(job, blobs) as enclosed:
        fields = {"blobs": blobs, "arrays": [], "parts": 1, "lane": "small", "enclosed": enclosed}
        return store.ledger.create(job, "local", once=once, **fields)


def places(store):
    """How many blobs are in the journal, and how many in files."""
    return store.ledger.blobs.journal_length(), len(list(store.settings.data_dir.glob("blobs/*/*")))


def test_a_job_survives_the_broker_before_its_blobs_are_files(broker, store):
    _, job = submit(store, {BLOB: DATA})
    broker.kill()
    broker.start()
    assert places(store) == (1, 0)
    assert store.contents(store.ledger.job(job, "local")["blobs"].split()) == {BLOB: DATA}
    assert store.ledger.has_messages(["small"])
    store.settle()
    assert places(store) == (0, 1)
    assert store.content(BLOB).read_bytes() == DATA


def test_what_is_too_much_for_the_journal_goes_straight_to_files(store, monkeypatch):
    large = bytes(SMALL_BYTES + 1)
    submit(store, {digest_of(large): large})
    assert places(store) == (0, 1)
    monkeypatch.setattr(store_module, "LONGEST_JOURNAL", 2)
    for content in (b"a", b"b", b"c"):
        submit(store, {digest_of(content): content})
    assert places(store) == (2, 2)


def test_a_refused_record_leaves_nothing(store):
    assert submit(store, {BLOB: DATA, "a deleted upload": None})[0] == "gone"
    _, job = submit(store, {}, once=("key", "one request"))
    assert submit(store, {BLOB: DATA}, once=("key", "another"))[0] == "conflict"
    assert not store.ledger.commit(Claim(job, 0, "no lease"), BLOB, "exact", 0, [], {BLOB: DATA})
    assert places(store) == (0, 0)


def test_a_deleted_job_leaves_the_journal(store):
    store.ledger.delete(submit(store, {BLOB: DATA})[1])
    store.collect()
    assert places(store) == (0, 0)


def test_deleted_bytes_leave_the_brokers_log_and_the_rest_stay(broker, store):
    def is_logged():
        with suppress(FileNotFoundError):
            return any(DATA in path.read_bytes() for path in broker.folder.glob("appendonlydir/*"))
        return True

    (_, deleted), _ = submit(store, {BLOB: DATA}), submit(store, {digest_of(b"kept"): b"kept"})
    store.ledger.redis.config_set("rdbcompression", "no")  # which would hide a copy from us
    store.ledger.delete(deleted)
    store.collect()
    assert is_logged()
    store.purge_log()
    eventually(lambda: not is_logged())
    broker.kill()
    broker.start()
    assert store.content(digest_of(b"kept")) == b"kept"


def test_a_blob_stays_in_the_journal_while_its_file_cannot_be_written(store):
    _, job = submit(store, {BLOB: DATA})
    (obstacle := store.settings.data_dir / "blobs").write_text("not a folder")
    with pytest.raises(NotADirectoryError):
        store.settle()
    assert store.content(BLOB) == DATA
    obstacle.unlink()
    store.ledger.delete(job)
    store.collect()
    assert places(store) == (0, 0)


def test_an_api_that_stalled_while_settling_drops_no_later_copy(store):
    ledger, (_, job) = store.ledger, submit(store, {BLOB: DATA})
    assert ledger.blobs.begin_settling("stalled", 0.01, 10) == [BLOB]
    time.sleep(0.02)
    ledger.delete(job)
    assert store.collect() == 1
    submit(store, {BLOB: DATA})
    ledger.blobs.settled("stalled", [BLOB])
    assert store.content(BLOB) == DATA


def test_a_blob_that_returns_while_its_file_is_being_deleted_is_kept(store):
    ledger, (_, job) = store.ledger, submit(store, {BLOB: DATA})
    store.settle()
    ledger.delete(job)
    assert ledger.blobs.collect(0) == [BLOB]
    submit(store, {BLOB: DATA})
    store.settle()
    store.path(BLOB).unlink()
    ledger.blobs.collected([BLOB])
    store.settle()
    assert store.content(BLOB).read_bytes() == DATA


def test_a_task_whose_process_died_before_its_claim_is_due_at_once(store):
    ledger, (_, job), (_, ended) = store.ledger, submit(store, {}), submit(store, {})
    ledger.cancel(ended)
    assert ledger.reconcile(True, 60) == []
    for name in (job, ended, "deleted"):
        ledger.lose(Claim(name, 0, "token"), "killed")
    assert ledger.reconcile(True, 60) == [("small", Task(job, 0))]


def test_a_late_reply_is_never_taken_for_the_next(store, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    _, job = submit(store, {BLOB: DATA})
    with monkeypatch.context() as patched:
        patched.setattr(redis.UnixDomainSocketConnection, "read_response", interrupt)
        with pytest.raises(KeyboardInterrupt):
            store.ledger.claim(Claim(job, 0, "token"))
    assert store.ledger.blobs.journal_length() == 1
