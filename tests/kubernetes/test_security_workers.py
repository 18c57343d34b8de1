"""What code in a worker's pod can do with that worker's token, and that nobody gets in without one."""

import json
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster_support.cluster import Object
from cluster_support.identities import WORKER_TOKEN, Worker, token
from cluster_support.installer import Installer
from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.nats_client import Client, Message, Refused, Server
from cluster_support.release import Release
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

REQUESTS = ("heartbeat", "report", "checkpoint", "telemetry", "emit")
LONG_PULL = {"batch": 1, "expires": 100 * 10**9}


@pytest.fixture
def server(release: Release) -> Server:
    return Server(Installer(release))


@pytest.fixture
def mine(namespace: Namespace) -> Worker:
    namespace.start_pools(pool("mine"), pool("other"))
    return Worker(namespace, "mine-0")


@pytest.fixture
def client(mine: Worker, server: Server) -> Iterator[Client]:
    with mine.connect(server) as client:
        yield client


def chain(name: str, on: str, length: int) -> Object:
    steps = [step(f"s{number}", after=f"s{number - 1}" if number else "") for number in range(length)]
    return workflow(name, "hard", *steps, pool=on)


def chain_through_queue(name: str, on: str, length: int) -> Object:
    """A task that follows another at once would come with the reply to the agent's report, so these have pauses."""
    steps = [step("s0")]
    for number in range(1, length):
        pause = {"name": f"pause{number}", "sleep": "200ms", "dependsOn": [f"s{number - 1}"]}
        steps += [pause, step(f"s{number}", after=f"pause{number}")]
    return workflow(name, "hard", *steps, pool=on)


def take_own_task(namespace: Namespace, mine: Worker, client: Client) -> Message:
    """NATS serves this pull and the agent's in turn. The operator resends what the agent did not get."""
    client.subscribe(client.inbox)
    client.publish(mine.pull, LONG_PULL, reply=client.inbox)
    namespace.apply(chain_through_queue("own", "mine", 3))
    return client.next_message()


def denied() -> "pytest.RaisesExc[Refused]":
    return pytest.raises(Refused, match="Permissions Violation")


def test_a_worker_reads_its_own_tasks_and_no_others(namespace: Namespace, mine: Worker, client: Client) -> None:
    other = Worker(namespace, "other-0")
    assert client.request(mine.info).json()["name"] == mine.id
    assert take_own_task(namespace, mine, client).json()["run"]["run_name"] == "own"

    reads = ["STREAM.MSG.GET.STICKY_TASKS", "DIRECT.GET.STICKY_TASKS", f"CONSUMER.CREATE.STICKY_TASKS.{mine.id}"]
    reads += [f"CONSUMER.MSG.NEXT.STICKY_TASKS.{other.id}", f"CONSUMER.INFO.STICKY_TASKS.{other.id}"]
    for subject in (f"{api}.{read}" for api in ("limpet.API", "$JS.API") for read in reads):
        with denied():
            client.request(subject)
    for subject in (">", "sticky.>", "history.>", "worker.>", "_INBOX.>", "inbox.*.>", f"inbox.{other.id}.>"):
        with denied():
            client.subscribe(subject)
    with denied():
        client.publish(f"$JS.ACK.STICKY_TASKS.{other.id}.1.1.1.1.0", b"+ACK")


def test_a_worker_reports_for_its_own_attempts_and_no_others(
    namespace: Namespace, witness: Witness, mine: Worker, client: Client
) -> None:
    def report(run: str, sender: str) -> None:
        outcome = {"succeeded": {"output": "by the test", "workspace": False}}
        for number in range(3):
            attempt = {"run": namespace.get("workflow", run)["metadata"]["uid"], "number": number}
            client.request(
                f"worker.{sender}.report", {"token": attempt, "outcome": outcome, "usage": {}, "last_lines": []}
            )

    work = step("work", 'echo by the step >"$LIMPET_OUTPUT"', gated=True)
    namespace.apply(*(workflow(name, "hard", work, pool=name) for name in ("mine", "other")))
    for name in ("mine", "other"):
        witness.wait_for_start(name, "work")

    with denied():
        report("other", Worker(namespace, "other-0").id)
    report("other", mine.id)
    report("mine", mine.id)

    assert namespace.wait_for_success("mine")["steps"][0]["output"] == "by the test"
    witness.open_gate("other", "work")
    assert namespace.wait_for_success("other")["steps"][0]["output"] == "by the step"
    assert witness.steps("other") == ["work"]


def test_a_worker_cannot_write_to_or_purge_a_stream_even_by_reply_subject(
    namespace: Namespace, mine: Worker, client: Client, server: Server
) -> None:
    def stored() -> set[str]:
        with server.connect_as_operator() as operator:
            answers = [operator.request(f"$JS.API.STREAM.INFO.{it}", {"subjects_filter": ">"}) for it in streams]
        return {subject for answer in answers for subject in answer.json()["state"].get("subjects", {})}

    def subjects(word: str) -> list[str]:
        event = f"event.{namespace.name}.{word}"
        return [
            f"history._note.{word}",
            f"sticky.script.{word}.x",
            event,
            f"telemetry.{word}",
            f"$KV.checkpoints.{word}",
            f"memo.{word}",
        ]

    # The stream of memos is created for the first step that looks for one.
    namespace.apply(workflow("memo", "none", step("work", memoize={}), pool="absent"))
    namespace.wait_until("workflow", "memo", reason="NoMatchingWorker")
    # Store a canary message in every stream, which also shows that these subjects belong to the streams.
    streams = server.streams()
    canaries = subjects(f"canary-{namespace.name}")
    with server.connect_as_operator() as operator:
        homes = {subject: operator.request(subject, {}).json()["stream"] for subject in canaries}
    assert set(homes.values()) == set(streams)
    namespace.cluster.add_cleanup(lambda: purge(server, homes))

    writes = [*subjects("forged"), f"worker._event.{namespace.name}.forged"]
    purges = [
        f"{api}.STREAM.{it}.{name}"
        for api in ("$JS.API", "limpet.API")
        for it in ("PURGE", "DELETE")
        for name in streams
    ]
    acknowledgement = take_own_task(namespace, mine, client).reply
    assert client.request(acknowledgement, b"+ACK").payload == b""
    report = {"token": {"run": "none", "number": 0}, "outcome": "stopped", "usage": {}, "last_lines": []}
    answered = {mine.info: b"", acknowledgement: b"+ACK", f"worker.{mine.id}.report": report}
    for target in writes + purges:
        with denied():
            client.publish(target, {}, reply=client.inbox)
        for subject, body in answered.items():
            client.publish(subject, body, reply=target)
    namespace.wait_for_success("own")
    # Unlike those answers, a task comes with a reply subject, and with text that its run's author chose.
    for target in writes:
        client.publish(mine.pull, LONG_PULL, reply=target)
    namespace.apply(chain_through_queue("relayed", "mine", len(writes) + 1))
    namespace.wait_for_success("relayed")

    assert [subject for subject in stored() if "forged" in subject] == []
    assert stored() >= set(canaries)


def purge(server: Server, streams_by_subject: dict[str, str]) -> None:
    with server.connect_as_operator() as operator:
        for subject, stream in streams_by_subject.items():
            operator.request(f"$JS.API.STREAM.PURGE.{stream}", {"filter": subject})


def test_nats_takes_no_anonymous_or_plain_text_client(
    namespace: Namespace, mine: Worker, client: Client, server: Server
) -> None:
    assert client.request(mine.info).json()["name"] == mine.id
    # The last two are real tokens of the worker's service account: for the API server, and bound to no pod.
    tokens = ["nonsense", token(namespace, "default"), token(namespace, "default", "--audience=limpet.dev/worker")]
    for login in [{}, {"user": "operator", "pass": "wrong"}, *({"auth_token": it} for it in tokens)]:
        with pytest.raises(Refused, match="Authorization Violation"):
            server.connect(**login)
    with pytest.raises((Refused, ConnectionError)):
        server.connect(tls=False, auth_token=mine.token)


def test_a_pod_that_copies_a_worker_gets_nothing(namespace: Namespace, witness: Witness, server: Server) -> None:
    namespace.start_pools(pool("mine"))
    mine = Worker(namespace, "mine-0")
    metadata = {"name": "copy", **{key: mine.pod["metadata"][key] for key in ("labels", "annotations")}}
    copy = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": mine.pod["spec"]}
    namespace.kubectl("create", "--filename=-", stdin=json.dumps(copy))
    wait_for(
        "its agent to be refused",
        lambda: "authorization" in namespace.kubectl("logs", "copy", check=False).stdout.lower(),
    )

    with pytest.raises(Refused, match="Authorization Violation"):
        server.connect(auth_token=namespace.kubectl("exec", "copy", "--", "cat", WORKER_TOKEN).stdout)
    namespace.apply(chain("run", "mine", 4))
    namespace.wait_for_success("run")
    assert [it.pod for it in witness.starts()] == [mine.pod["metadata"]["name"]] * 4


@pytest.mark.usefixtures("high_priority")
def test_a_worker_that_floods_with_nonsense_stops_no_other_run(
    namespace: Namespace, witness: Witness, mine: Worker, client: Client, release: Release
) -> None:
    def operators() -> list[str]:
        return [pod["status"]["containerStatuses"][0]["containerID"] for pod in release.pods("operator")]

    def flood() -> int:
        report = {"token": {"run": "none", "number": 2**32 - 1}, "outcome": "stopped", "usage": {}, "last_lines": []}
        small = [
            b"",
            b"\xff\x00",
            b"{",
            b"null",
            b"[" * 1000,
            report,
            {**report, "token": {"run": "a.>", "number": -1}},
        ]
        rounds = 0
        while not is_over.is_set():
            for subject in (f"worker.{mine.id}.{it}" for it in (*REQUESTS, "unknown")):
                for body in small * 20:
                    client.send(subject, body, reply=client.inbox)
                for part in ("1/24", "2/24", "0/0", "1/99999999999999999999", "x"):
                    client.send(subject, b"x" * 100_000, reply=client.inbox, header=f"Limpet-Part: {part}")
            client.flush()
            rounds += 1
            has_begun.set()
        return rounds

    before = operators()
    has_begun = threading.Event()
    is_over = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        flooding = thread.submit(flood)
        try:
            wait_for("the flood to begin", has_begun.is_set)
            namespace.apply(chain("run", "other", 20))
            namespace.wait_for_success("run")
        finally:
            is_over.set()
        assert flooding.result() > 1

    assert witness.steps("run") == [f"s{number}" for number in range(20)]
    assert operators() == before
