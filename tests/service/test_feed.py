"""A busy slot takes its next task itself, in the order and with the guarantees of any other."""

import json
import weakref
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
import redis

from benchmarks.deployment import Deployment, kill
from robustam import Client, JobError
from robustam.problem.feasibility import is_brief
from robustam.settings import Settings
from robustam.store.ledger import LANES, Bid, Claim, Ledger, Task, new_id
from robustam.store.messages import USUAL, list_name
from robustam.store.store import Store
from solvers.options import Options
from tests.support import ENDLESS, error_of, eventually, small_problem, when_tracing
from worker.attempt import Attempt
from worker.feed import Feed
from worker.lease import LeaseKeeper
from worker.task import Runner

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
    for claim, job in iter(feed.take, None):
        order.append(job.record["id"])
        assert commit(ledger, claim, feed.bid()) == 1
    assert order == [large[2], small[0], large[0], small[1], large[1], small[2]]
    assert not ledger.has_messages(LANES)


def test_a_slot_keeps_to_its_lanes_and_skips_what_has_ended(ledger):
    large, cancelled, deleted, wanted = (submit(ledger, lane) for lane in ("large", *["small"] * 3))
    ledger.cancel(cancelled)
    ledger.delete(deleted)
    assert [claim.job for claim, _ in iter(feed_of(ledger, ("small",)).take, None)] == [wanted]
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
    for claim, _ in iter(feed.take, None):
        order.append((claim.job, claim.part))
        if commit(ledger, claim, feed.bid()) == 2:
            ledger.publish_first("small", Task(batch, 2))
    assert order == [(batch, 0), (batch, 1), (batch, 2), (behind, 0)]


def test_a_drain_that_begins_during_a_task_ends_the_feed(ledger):
    jobs, deadline = [submit(ledger) for _ in range(2)], [NEVER]
    feed = feed_of(ledger, drain_deadline=lambda: deadline[0])
    for claim, _ in iter(feed.take, None):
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
    assert feed_of(ledger).take() is None
    assert ledger.redis.llen(queue) == 2


def test_a_death_costs_only_that_process_its_tasks(ledger):
    jobs, feed = [submit(ledger) for _ in range(3)], feed_of(ledger)
    ledger.take(Bid(Claim("another", 0, f"{FIRST.token}2").later_token(1), LANES))
    feed.take(), feed.take()
    ledger.lose(FIRST, "killed")
    assert statuses(ledger, *jobs) == ["running", "queued", "queued"]


def test_a_death_with_two_parts_of_a_batch_fails_it_once(broker):
    with closing(Ledger(Settings(redis_url=broker.url, max_attempts=1))) as ledger:
        batch, feed = submit(ledger, parts=2), feed_of(ledger)
        feed.take(), feed.take()
        ledger.lose(FIRST, "killed")
        assert statuses(ledger, batch) == ["failed"]
        assert ledger.statistics()["counters"]["failed"] == 1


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
    try:
        yield
    finally:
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


def test_a_task_is_claimed_early_only_behind_a_brief_one(service, client):
    def job(**options):
        return client.submit(P.matrix, P.amplitudes, options=options)["id"]

    with slot_occupied(client):
        jobs = [job(), job(**ENDLESS), job()]
    when_tracing(client, jobs[1])
    found = [client.job(job) for job in jobs]
    client.cancel(jobs[1])
    assert [job["status"] for job in found] == ["succeeded", "running", "queued"]
    assert found[1]["started_at"] < found[0]["finished_at"]
    assert client.result(jobs[2]).verdict == "exact"


@pytest.fixture
def runner(service):
    """Stands in for the slot, which is busy. No thread renews its leases."""
    store = Store(Settings(data_dir=service.data, redis_url=f"unix://{service.data}/broker/socket"))
    with closing(store.ledger):
        yield Runner(store, LeaseKeeper(store.ledger, lambda: NEVER), LANES)


def test_a_solved_task_outlasts_a_broker_that_fails_its_commit(client, runner, monkeypatch):
    commit, faults = runner.ledger.commit, iter(["before", None, "after"])

    def faulty_commit(*arguments, **options):
        if (fault := next(faults, None)) != "before":
            outcome = commit(*arguments, **options)
        if fault:
            raise redis.TimeoutError
        return outcome

    monkeypatch.setattr(runner.ledger, "commit", faulty_commit)
    with slot_occupied(client):
        jobs = [client.submit(P.matrix, P.amplitudes)["id"] for _ in range(5)]
        runner.run(FIRST)
        ended = [(job["verdict"], job["attempts"]) for job in map(client.job, jobs)]
    assert ended == [("exact", 1)] * 5


def test_a_long_task_is_freed_before_the_next_begins(client, runner, monkeypatch):
    solve, long_ones, alive = Attempt.solve, weakref.WeakSet(), []

    def watched_solve(attempt):
        alive.append(len(long_ones))
        if not attempt.is_brief:
            long_ones.add(attempt.assignment)
        solve(attempt)

    monkeypatch.setattr(Attempt, "solve", watched_solve)
    with slot_occupied(client):
        for limit in (1000, 10**4, 10**4, 1000):
            client.submit(P.matrix, P.amplitudes, max_iterations=limit)
        runner.run(FIRST)
    assert alive == [0, 0, 0, 0]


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


@pytest.mark.parametrize(
    ("shape", "batch", "options", "expected"),
    [
        ((800, 100), 1, {}, True),
        ((800, 100), 50, {}, False),
        ((800, 100), 1, {"inner_solver": "lp"}, False),
        ((800, 100), 1, {"inner_tolerance": 1e-3}, False),
        ((800, 100), 1, {"max_iterations": 10**6, "time_limit": 2}, False),
        ((10_000, 1000), 1, {"max_iterations": 1}, False),
    ],
)
def test_what_is_brief(shape, batch, options, expected):
    operator = SimpleNamespace(rows=shape[0], columns=shape[1], work=shape[0] * shape[1])
    assert is_brief(operator, batch, Options(**options)) == expected
