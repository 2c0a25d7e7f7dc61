"""A busy slot takes its next task itself, in the order and with the guarantees of any other."""

import json
from contextlib import closing, contextmanager

import pytest

from benchmarks.deployment import Deployment, kill
from robustam import Client, JobError
from robustam.settings import Settings
from robustam.store.ledger import LANES, Bid, Claim, Ledger, Task, new_id
from robustam.store.messages import USUAL, list_name
from tests.support import ENDLESS, error_of, eventually, small_problem, when_tracing
from worker.feed import Feed
from worker.lease import LeaseKeeper

P, FIRST, NEVER = small_problem(), Claim("first", 0, "message"), float("inf")


@pytest.fixture
def ledger(broker):
    with closing(Ledger(Settings(redis_url=broker.url))) as ledger:
        yield ledger


def submit(ledger, lane="small", parts=1):
    fields = {"once": None, "blobs": [], "arrays": [], "parts": parts, "lane": lane}
    return ledger.create(new_id(), "local", **fields)[1]


def feed_of(ledger, lanes=LANES, drain_deadline=lambda: NEVER):
    return Feed(LeaseKeeper(ledger, drain_deadline), lanes, FIRST)


def commit(ledger, claim, bid):
    return ledger.commit(claim, "0" * 64, "exact", 0, [], bid=bid)


def statuses(ledger, *jobs):
    return [ledger.job(job, "local")["status"] for job in jobs]


def test_urgent_tasks_come_first_and_the_lanes_take_turns(ledger):
    small, large = ([submit(ledger, lane) for _ in range(3)] for lane in LANES)
    ledger.publish_first("large", Task(large[2], 0))
    feed, order = feed_of(ledger), []
    for claim, job in feed:
        order.append(job.record["id"])
        assert commit(ledger, claim, feed.bid()) == 1
    assert order == [large[2], small[0], large[0], small[1], large[1], small[2]]
    assert not ledger.has_messages(LANES)


def test_a_slot_keeps_to_its_lanes_and_skips_what_has_ended(ledger):
    large, cancelled, deleted, wanted = (submit(ledger, lane) for lane in ("large", *["small"] * 3))
    ledger.cancel(cancelled)
    ledger.delete(deleted)
    assert [claim.job for claim, _ in feed_of(ledger, ("small",))] == [wanted]
    assert statuses(ledger, large, cancelled, wanted) == ["queued", "cancelled", "running"]


def test_one_write_ends_a_task_and_claims_the_next(broker, ledger):
    jobs = [submit(ledger) for _ in range(3)]
    claim, _ = ledger.take(Bid("one", LANES))
    commit(ledger, claim, bid := Bid("two", LANES))
    broker.kill()
    assert ledger.take(bid)[0] == Claim(jobs[1], 0, "two")
    broker.start()
    assert statuses(ledger, *jobs) == ["succeeded", "running", "queued"]


@pytest.mark.parametrize("lanes_by_then", [LANES, ()])
def test_a_bid_whose_answer_was_lost_finds_its_task(ledger, lanes_by_then):
    jobs = [submit(ledger) for _ in range(3)]
    claim, _ = ledger.take(Bid("one", LANES))
    commit(ledger, claim, Bid("two", LANES))
    bid = Bid("two", lanes_by_then)
    assert commit(ledger, claim, bid) == 0
    later, job = ledger.take(bid)
    assert (later.job, job.record["attempts:0"]) == (jobs[1], "1")
    assert statuses(ledger, *jobs) == ["succeeded", "running", "queued"]


def test_the_join_of_a_batch_goes_ahead_of_the_next_job(ledger):
    batch, behind, feed, order = submit(ledger, parts=2), submit(ledger), feed_of(ledger), []
    for claim, _ in feed:
        order.append((claim.job, claim.part))
        if commit(ledger, claim, feed.bid()) == 2:
            ledger.publish_first("small", Task(batch, 2))
    assert order == [(batch, 0), (batch, 1), (batch, 2), (behind, 0)]


def test_a_drain_that_begins_during_a_task_ends_the_feed(ledger):
    jobs, deadline = [submit(ledger) for _ in range(2)], [NEVER]
    feed = feed_of(ledger, drain_deadline=lambda: deadline[0])
    for claim, _ in feed:
        deadline[0] = 1e12
        commit(ledger, claim, feed.bid())
    assert statuses(ledger, *jobs) == ["succeeded", "queued"]
    assert ledger.has_messages(LANES)


def test_an_earlier_versions_message_is_left_in_its_place_for_celery(ledger):
    submit(ledger), submit(ledger)
    queue = list_name("small", USUAL)
    message = json.loads(ledger.redis.lindex(queue, -1))
    del message["headers"]["robustam_task"]
    ledger.redis.lset(queue, -1, json.dumps(message))
    assert list(feed_of(ledger)) == []
    assert ledger.redis.llen(queue) == 2


def test_a_death_costs_only_that_process_its_task(ledger):
    others, its = submit(ledger), submit(ledger)
    ledger.take(Bid(Claim("another", 0, f"{FIRST.token}2").later_token(1), LANES))
    next(iter(feed_of(ledger)))
    ledger.lose(FIRST, "killed")
    assert statuses(ledger, others, its) == ["running", "queued"]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    # No lease runs out here, so only the notice of a death can bring a job back.
    with Deployment(tmp_path_factory.mktemp("feed"), lease_seconds=600, max_attempts=2) as running:
        yield running


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url, "") as session:
        yield session


@contextmanager
def slot_occupied(client):
    blocker = when_tracing(client, client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"])
    yield
    client.cancel(blocker["id"])


def test_a_backlog_ends_without_celery_past_a_failure(service, client):
    problems, (celery,) = [small_problem(seed) for seed in range(5)], service.processes("celery")
    with slot_occupied(client):
        failing = client.submit(P.matrix[:, [0, 1, 1]], P.amplitudes)["id"]
        jobs = [client.submit(p.matrix, p.amplitudes)["id"] for p in problems]
        celery.suspend()
    try:
        results = [client.result(job, timeout=90) for job in jobs]
    finally:
        celery.resume()
    assert service.processes("celery") == [celery]
    for problem, result in zip(problems, results, strict=True):
        assert error_of(result.estimate, problem.signal) < 1e-6
    assert [client.job(job)["attempts"] for job in jobs] == [1] * 5
    with pytest.raises(JobError, match="rank-deficient"):
        client.result(failing)


def test_a_job_from_the_backlog_that_kills_its_process_fails_with_the_reason(service, client):
    with slot_occupied(client):
        job = client.submit(P.matrix, P.amplitudes, options=ENDLESS)["id"]
    for attempt in (1, 2):
        eventually(
            lambda n=attempt: (j := client.job(job))["attempts"] == n and j["status"] == "running"
        )
        kill(service.processes("child"))
    with pytest.raises(JobError, match=r"each of 2 attempts.*SIGKILL"):
        client.result(job, timeout=90)
