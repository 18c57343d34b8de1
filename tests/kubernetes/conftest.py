"""Runs the tests on a real cluster, with the bundle in $LIMPET_DIST (default: dist/) installed by Helm.

With LIMPET_KEEP_CLUSTER=1 the cluster ($LIMPET_CLUSTER, or "tests") stays up, and the next run upgrades and uses it.
Under pytest-xdist each worker has a cluster of its own, and a kept one has the worker's name added to its own.
"""

import os
import signal
import uuid
from collections.abc import Generator, Iterator
from contextlib import nullcontext
from pathlib import Path

import pytest

from cluster_support.cluster import Cluster
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.user import User
from cluster_support.witness import Witness

# It needs a cluster without Limpet, so only `make test-upgrade` names it.
collect_ignore = ["test_upgrade.py"]

# Files are handed to the workers in order, so these start first and the run does not end with one of them alone.
LONGEST_FILES = [
    "test_ha.py",
    "test_real_models.py",
    "test_node_loss.py",
    "test_install_nats.py",
    "test_install_options.py",
    "test_release.py",
    "test_placement.py",
    "test_large_data.py",
    "test_security_workers.py",
    "test_pod_loss.py",
    "test_guarded_namespace.py",
    "test_drains.py",
]


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    ranks = {name: rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path.name, len(ranks)))


@pytest.fixture(scope="session")
def bundle() -> Path:
    folder = Path(os.environ.get("LIMPET_DIST") or Path(__file__).parents[2] / "dist").resolve()
    if not (folder / "values-offline.yaml").exists():
        pytest.exit(f"there is no bundle in {folder}; run `make dist`, or set LIMPET_DIST", returncode=2)
    return folder


@pytest.fixture(scope="session")
def cluster() -> Iterator[Cluster]:
    is_kept = os.environ.get("LIMPET_KEEP_CLUSTER") == "1"
    kept_name = "-".join(
        filter(None, [os.environ.get("LIMPET_CLUSTER", "tests"), os.environ.get("PYTEST_XDIST_WORKER")])
    )
    cluster = Cluster(kept_name if is_kept else f"tests-{os.getpid()}")
    # Undo a test's faults also when pytest is told to end.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with nullcontext() if is_kept else cluster.removed_afterwards():
        if not cluster.is_up():
            cluster.control("down")
            cluster.control("up", limit=600)
        cluster.free_released_volumes()
        yield cluster


@pytest.fixture(scope="session")
def release(bundle: Path, cluster: Cluster) -> Release:
    release = Release(cluster, bundle)
    release.prepare()
    try:
        release.install()
    except AssertionError as error:
        raise AssertionError(release.describe()) from error
    return release


@pytest.fixture
def namespace(release: Release, cluster: Cluster) -> Iterator[Namespace]:
    namespace = Namespace(cluster, f"test-{uuid.uuid4().hex[:8]}")
    yield namespace
    cluster.repair()
    namespace.remove()


@pytest.fixture(scope="module")
def shared(release: Release, cluster: Cluster) -> Iterator[Namespace]:
    """One namespace for all the tests of a file, so that they can share pools and other slow set-up."""
    shared = Namespace(cluster, f"test-{uuid.uuid4().hex[:8]}")
    yield shared
    cluster.repair()
    shared.remove()


@pytest.fixture(scope="module")
def user(shared: Namespace, bundle: Path) -> User:
    return User(shared, bundle)


@pytest.fixture
def witness(namespace: Namespace) -> Witness:
    return namespace.witness


@pytest.fixture
def high_priority(cluster: Cluster) -> Iterator[None]:
    """For a test that holds Limpet to a few seconds, which must not be spent waiting for the other clusters."""
    with cluster.high_priority():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Show the state of things at a failure, before the clean-up changes it."""
    report = yield
    fixtures = getattr(item, "funcargs", {})
    if report.failed and report.when != "teardown":
        described = ("namespace", "shared", "release")
        report.sections += [(name, fixtures[name].describe()) for name in described if name in fixtures]
    return report
