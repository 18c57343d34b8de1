"""Triggers that are wrong, and events that come by webhook."""

import hmac
import json
import time

import pytest

from cluster_support.cluster import Object
from cluster_support.manifests import pool, step, template, trigger
from cluster_support.namespace import Namespace
from cluster_support.release import NAMESPACE, Release
from cluster_support.waiting import wait_for

KEY = "a key for the test"
# The seconds for which the operator uses a key without asking the API server.
KEY_TTL = 5
LARGEST_BODY = 64 * 1024
YEARLY = "0 0 1 1 *"


@pytest.fixture(scope="module", autouse=True)
def recorder(shared: Namespace) -> None:
    env = {"FILE": "${params.file}", "VALUE": "${params.value}"}
    shared.apply(template("record", step("record", 'echo "$VALUE" >>"/witness/$FILE"', env=env)))
    shared.start_pools(pool("cpu"))


def webhook(name: str) -> Object:
    """Returns a webhook Trigger whose event and Secret have the Trigger's name."""
    event = {"name": name, "filter": "${event.size > 0}", "webhook": {"secretRef": {"name": name, "key": "key"}}}
    return trigger(name, "record", params={"file": name, "value": "${event.folder}"}, event=event)


def let_operator_read(shared: Namespace, secret: str) -> None:
    shared.kubectl("create", "role", secret, "--verb=get", "--resource=secrets", f"--resource-name={secret}")
    shared.kubectl("create", "rolebinding", secret, f"--role={secret}", f"--serviceaccount={NAMESPACE}:limpet-operator")


def upload(folder: str, size: int = 1) -> str:
    return json.dumps({"folder": folder, "size": size})


def signature(body: str, key: str = KEY) -> str:
    return f"X-Limpet-Signature=sha256={hmac.new(key.encode(), body.encode(), 'sha256').hexdigest()}"


def post(shared: Namespace, path: str, body: str, *headers: str) -> int:
    return shared.call_operator("cpu-0", path, *headers, body=body)[0]


def test_a_bad_trigger_says_what_is_wrong_until_it_is_mended(shared: Namespace) -> None:
    shared.apply(
        trigger("line", "record", cron={"schedule": "61 * * * *"}),
        trigger("zone", "record", cron={"schedule": YEARLY, "timeZone": "Europe/Atlantis"}),
        trigger("filter", "record", event={"name": "upload", "filter": "${event.size >}"}),
        trigger("orphan", "absent", cron={"schedule": YEARLY}),
    )
    mistakes = {
        "line": ("InvalidSpec", "spec.cron.schedule", "61 * * * *"),
        "zone": ("InvalidSpec", "spec.cron.timeZone", "Europe/Atlantis"),
        "filter": ("InvalidSpec", "spec.event.filter", "event.size >"),
        "orphan": ("TemplateNotFound", "spec.template", "absent"),
    }
    for name, (reason, field, cause) in mistakes.items():
        message = shared.wait_until("trigger", name, reason=reason)["message"]
        assert field in message and cause in message
    assert "exactly one of cron and event" in shared.apply(trigger("neither", "record"), check=False).stderr

    shared.apply(template("absent", step("work")))
    shared.patch("trigger", "zone", cron={"timeZone": "Europe/Berlin"})
    shared.kubectl("wait", "trigger/zone", "trigger/orphan", "--for=condition=Ready", "--timeout=90s")
    assert "-12-31T23:00:00" in shared.status("trigger", "zone")["nextFireAt"]


def test_only_a_webhook_with_the_right_signature_and_size_starts_a_run(shared: Namespace) -> None:
    shared.kubectl("create", "secret", "generic", "hook", f"--from-literal=key={KEY}")
    let_operator_read(shared, "hook")
    shared.apply(webhook("hook"))
    path = shared.wait_until("trigger", "hook", observedGeneration=1, reason=None)["webhookPath"]

    refused = upload("refused")
    large = upload("x" * LARGEST_BODY)
    assert post(shared, path, refused) == 401
    assert post(shared, path, refused, signature(refused, key="another key")) == 401
    assert post(shared, path, refused, signature(upload("another body"))) == 401
    assert post(shared, path, large, signature(large)) == 413
    assert post(shared, path, "not JSON", signature("not JSON")) == 400
    assert post(shared, f"{path}-absent", refused, signature(refused)) == 404

    # Events are handled in order, so once the last has created its run, no earlier one will create any.
    deliveries = [
        (upload("filtered", size=0), 1),
        (upload("repeated"), 2),
        (upload("repeated"), 2),
        (upload("last"), 3),
    ]
    for body, delivery in deliveries:
        assert post(shared, path, body, signature(body), f"X-Limpet-Delivery={delivery}") == 202
    wait_for("the last event's run", lambda: "last" in shared.witness.lines("hook"))
    assert shared.witness.lines("hook") == ["repeated", "last"]
    assert len(shared.runs_of("hook")) == 2


def test_a_webhook_works_only_once_the_namespace_lets_the_operator_read_its_secret(shared: Namespace) -> None:
    shared.kubectl("create", "secret", "generic", "locked", f"--from-literal=key={KEY}")
    shared.apply(webhook("locked"))
    status = shared.wait_until("trigger", "locked", reason="SecretUnreadable")
    assert "a Role of this namespace must let the operator get the Secret locked" in status["message"]
    assert post(shared, status["webhookPath"], upload("early"), signature(upload("early"))) == 503

    let_operator_read(shared, "locked")
    shared.wait_until("trigger", "locked", reason=None)
    assert post(shared, status["webhookPath"], upload("later"), signature(upload("later"))) == 202
    assert wait_for("a run", lambda: shared.witness.lines("locked")) == ["later"]


def test_a_webhook_in_use_outlasts_a_loss_of_the_api_server(shared: Namespace, release: Release) -> None:
    shared.kubectl("create", "secret", "generic", "steady", f"--from-literal=key={KEY}")
    let_operator_read(shared, "steady")
    shared.apply(webhook("steady"))
    path = shared.wait_until("trigger", "steady", observedGeneration=1, reason=None)["webhookPath"]
    assert post(shared, path, upload("before"), signature(upload("before"))) == 202
    wait_for("the first run", lambda: shared.witness.lines("steady"))

    (operator,) = release.pods("operator")
    with shared.cluster.dropping_packets("input", f"ip saddr {operator['status']['podIP']} tcp dport 6443"):
        time.sleep(KEY_TTL)
        assert post(shared, path, upload("during"), signature(upload("during"))) == 202
        assert post(shared, path, upload("forged"), signature(upload("during"))) == 401

    wait_for("the second run", lambda: shared.witness.lines("steady") == ["before", "during"])
