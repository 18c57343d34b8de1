"""Runs the tests on a real cluster, with the bundle in $LIMPET_DIST (default: dist/) installed by Helm.

With LIMPET_KEEP_CLUSTER=1 the cluster ($LIMPET_CLUSTER, or "tests") stays up, and the next run upgrades and uses it.
Under pytest-xdist each worker has its own cluster, and the name of a kept cluster ends with the worker's name.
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

# This file needs a cluster without Limpet, so only `make test-upgrade` runs it.
collect_ignore = ["test_upgrade.py"]

# pytest-xdist hands out files in order. These start first, so that the run does not end up waiting for one of them.
LONGEST_FILES = [
    "test_ha.py",
    "test_real_models.py",
    "test_store_faults.py",
    "test_node_loss.py",
    "test_files.py",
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
    """Provides the directory of the offline bundle."""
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
    # Treat SIGTERM like Ctrl-C, so that a test's faults are still undone.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with nullcontext() if is_kept else cluster.removed_afterwards():
        if not cluster.is_up():
            cluster.control("down")
            cluster.control("up", limit=600)
        cluster.free_released_volumes()
        yield cluster


@pytest.fixture(scope="session")
def release(bundle: Path, cluster: Cluster) -> Release:
    """Provides Limpet, installed with the default values."""
    release = Release(cluster, bundle)
    release.prepare()
    try:
        release.install()
    except AssertionError as error:
        raise AssertionError(release.describe()) from error
    return release


@pytest.fixture
def namespace(release: Release, cluster: Cluster) -> Iterator[Namespace]:
    """Provides a new namespace for one test, and runs the cluster's cleanups when the test ends."""
    namespace = Namespace(cluster, f"test-{uuid.uuid4().hex[:8]}")
    yield namespace
    cluster.run_cleanups()
    namespace.remove()


@pytest.fixture(scope="module")
def shared(release: Release, cluster: Cluster) -> Iterator[Namespace]:
    """Provides one namespace for all the tests of a file, so that they can share pools and other slow set-up."""
    shared = Namespace(cluster, f"test-{uuid.uuid4().hex[:8]}")
    yield shared
    cluster.run_cleanups()
    shared.remove()


@pytest.fixture(scope="module")
def user(shared: Namespace, bundle: Path) -> User:
    """Provides a user with the `edit` role in the shared namespace."""
    return User(shared, bundle)


@pytest.fixture
def witness(namespace: Namespace) -> Witness:
    return namespace.witness


@pytest.fixture
def high_priority(cluster: Cluster) -> Iterator[None]:
    """Gives the cluster most of the CPU, so that the other clusters cannot fail a test that asserts a latency."""
    with cluster.high_priority():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Adds the state of the namespace and the release to the report of a failure, before the cleanups change it."""
    report = yield
    fixtures = getattr(item, "funcargs", {})
    if report.failed and report.when != "teardown":
        described = ("namespace", "shared", "release")
        report.sections += [(name, fixtures[name].describe()) for name in described if name in fixtures]
    return report
