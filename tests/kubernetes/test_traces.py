"""A run is one OpenTelemetry trace."""

import json

from cluster_support.cluster import Object
from cluster_support.manifests import WORKER_IMAGE, pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

RECORD_PARENT = 'echo "$LIMPET_STEP $TRACEPARENT" >>"/witness/parents.$LIMPET_RUN"'
FAILED = 2


def start_collector(namespace: Namespace) -> str:
    """Starts the collector, and returns its URL."""
    container = {
        "name": "main",
        "image": WORKER_IMAGE,
        "command": ["python3", "/witness/programs/collector.py"],
        "readinessProbe": {"tcpSocket": {"port": 4318}, "periodSeconds": 1},
    }
    spec = {"containers": [container], "terminationGracePeriodSeconds": 1}
    namespace.witness.mount_in(spec)
    metadata = {"name": "collector", "labels": {"app": "collector"}}
    namespace.apply({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
    namespace.kubectl("expose", "pod/collector", "--port=4318")
    namespace.kubectl("wait", "pod/collector", "--for=condition=Ready", "--timeout=90s")
    return f"http://collector.{namespace.name}.svc:4318/v1/traces"


def spans(witness: Witness) -> list[Object]:
    resources = [resource for line in witness.lines("exports") for resource in json.loads(line)["resourceSpans"]]
    return [span for resource in resources for scope in resource["scopeSpans"] for span in scope["spans"]]


def test_each_attempt_is_a_span_of_its_runs_trace_and_is_told_so(
    namespace: Namespace, witness: Witness, release: Release
) -> None:
    """Traces are off at first. The operator is then restarted in the middle of the traced run."""
    namespace.apply(pool("cpu"), workflow("untraced", "none", step("work", RECORD_PARENT)))
    url = start_collector(namespace)
    namespace.wait_for_success("untraced")
    assert witness.lines("parents.untraced") == ["work "]

    secret = f"otlp-{namespace.name}"
    release.kubectl("create", "secret", "generic", secret, "--from-literal=headers=Authorization=Bearer%20abc")
    release.upgrade(f"traces.url={url}", f"traces.headersSecret={secret}")
    flaky = step("flaky", f'{RECORD_PARENT}; [ "$LIMPET_ATTEMPT" = 2 ]', retry={"limit": 1, "backoff": "100ms"})
    namespace.apply(workflow("traced", "hard", flaky, step("last", RECORD_PARENT, after="flaky", gated=True)))
    wait_for("the first spans", lambda: len(spans(witness)) == 2)
    release.restart_operator()
    witness.open_gate("traced", "last")
    wait_for("the run's span", lambda: "traced" in [span["name"] for span in spans(witness)])

    *attempts, root = spans(witness)
    told = [f"{span['name']} 00-{root['traceId']}-{span['spanId']}-01" for span in attempts]
    assert witness.lines("parents.traced") == told
    assert len({span["spanId"] for span in spans(witness)}) == 4
    assert [span["status"]["code"] == FAILED for span in spans(witness)] == [True, False, False, False]
    for span in attempts:
        assert (span["traceId"], span["parentSpanId"]) == (root["traceId"], root["spanId"])
        assert {"key": "limpet.worker", "value": {"stringValue": "cpu-0"}} in span["attributes"]
        times = [root["startTimeUnixNano"], span["startTimeUnixNano"], span["endTimeUnixNano"], root["endTimeUnixNano"]]
        assert times == sorted(times, key=int)
