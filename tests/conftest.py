import httpx
import pytest
from hypothesis import settings

from benchmarks.deployment import Deployment
from robustam import Client
from tests.broker import Broker

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Long tests first, so that the short ones fill both cores at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("service", "tools"))


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Real uvicorn, broker and workers, shared by the tests that do them no harm."""
    with Deployment(tmp_path_factory.mktemp("service"), workers=3) as running:
        yield running


@pytest.fixture(scope="session")
def http(service):
    with httpx.Client(base_url=service.url, timeout=180, trust_env=False) as session:
        yield session


@pytest.fixture(scope="session")
def client(service):
    with Client(service.url, api_key="") as session:
        yield session


@pytest.fixture
def broker(tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("broker"))
    broker.start()
    yield broker
    broker.kill()
