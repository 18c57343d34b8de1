"""An invalid object is rejected with the path of the wrong field, and affects no other object."""

from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace


def test_the_api_server_refuses_what_it_can_tell(namespace: Namespace) -> None:
    endless = workflow("endless", "hard", step("a"))
    del endless["spec"]["timeout"]
    mistakes = {
        "spec.timeout": endless,
        "spec.steps[1]": workflow("twins", "none", step("a"), step("a")),
        "spec.steps[0]": workflow("undecided", "none", step("a", task="embed")),
        "spec.sticky": workflow("typo", "firm", step("a")),
    }
    for path, manifest in mistakes.items():
        assert path in namespace.apply(manifest, check=False).stderr
    assert namespace.items("workflows") == []


def test_the_operator_fails_the_rest_at_once_and_serves_the_good_ones(namespace: Namespace) -> None:
    mistakes = {
        "spec.steps[0].dependsOn": workflow("cycle", "none", step("a", after="b"), step("b", after="a")),
        "spec.steps[0].dependsOn[0]": workflow("unknown", "none", step("a", after="z")),
        "spec.steps[0].env": workflow("expression", "none", step("a", env={"A": "${params.}"})),
    }
    unreadable = pool("unreadable", template={"spec": {"containers": "main"}})
    namespace.apply(unreadable, *mistakes.values(), witnessed=False)

    for path, manifest in mistakes.items():
        run = namespace.wait_until("workflow", manifest["metadata"]["name"], phase="Failed", reason="InvalidSpec")
        assert path in run["message"]
    assert "spec.template" in namespace.wait_until("workerpool", "unreadable", observedGeneration=1)["message"]

    namespace.apply(pool("good"), workflow("good", "none", step("a")))
    namespace.wait_for_success("good")
    assert [entry.run for entry in namespace.witness.starts()] == ["good"]
