"""A full workspace volume is named as the cause."""

import pytest

from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace

FILL = "dd if=/dev/zero of=frames bs=1M count=20 2>/dev/null"


def test_a_write_that_fails_in_silence_is_explained(namespace: Namespace) -> None:
    namespace.start_pools(pool("small", workspace={"emptyDir": {"medium": "Memory", "sizeLimit": "8Mi"}}))
    namespace.apply(workflow("fill", "soft", step("write", f"{FILL} || exit 1"), timeout="1d"))

    message = namespace.wait_until("workflow", "fill", phase="Failed")["message"]
    assert message == "step write failed: the workspace volume is full (8 MiB): exited with code 1"


# The agent must send its report within the 2 s that the kubelet allows an evicted pod.
@pytest.mark.usefixtures("high_priority")
def test_an_eviction_for_a_size_limit_is_explained(namespace: Namespace) -> None:
    namespace.start_pools(pool("small", workspace={"emptyDir": {"sizeLimit": "8Mi"}}))
    namespace.apply(workflow("fill", "soft", step("write", FILL, gated=True)))

    loss = namespace.wait_for_event("fill", "AttemptLost")
    assert "the workspace volume is full (past its sizeLimit of 8 MiB)" in loss["message"]
