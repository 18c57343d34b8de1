"""The plugin's read-only commands, for a user with the `edit` role of one namespace."""

import json
import re

import pytest

from cluster_support.cluster import Result
from cluster_support.manifests import HANDLER, pool, step, task, workflow
from cluster_support.namespace import Namespace
from cluster_support.user import User
from cluster_support.waiting import wait_for

LONG_OUTPUT = "x" * 50_000


@pytest.fixture(scope="module", autouse=True)
def runs(shared: Namespace) -> None:
    shared.start_pools(pool("gpu", "gpu-a", gpus=1, handler=HANDLER, labels={"role": "embed"}), pool("cpu"))
    flaky = 'echo "try $LIMPET_ATTEMPT"; [ "$LIMPET_ATTEMPT" = 2 ]'
    good = workflow(
        "good",
        "hard",
        task("load", "use", model="minilm", seconds=0.3),
        task("reuse", "use", after="load", model="minilm"),
        task("talk", "narrate", after="reuse", words=["one", "two"]),
        step("flaky", flaky, after="talk", retry={"limit": 1, "backoff": "100ms"}),
        step("each", 'echo "item $ITEM"', after="flaky", forEach="${['a', 'b']}", env={"ITEM": "${item}"}),
        step("long", f'head -c {len(LONG_OUTPUT)} /dev/zero | tr "\\0" x >"$LIMPET_OUTPUT"', after="each"),
    )
    good["metadata"]["labels"] = {"team": "search"}
    bad = workflow("bad", "none", step("break", "echo disk is full >&2; exit 3", input={"file": "a.txt"}), pool="cpu")
    shared.apply(good, bad)
    shared.wait_for_all_runs()


def test_get_lists_runs_and_shows_one_with_its_timeline(user: User) -> None:
    rows = {row["NAME"]: row for row in user.table("get")}
    assert (rows["good"]["PHASE"], rows["good"]["WORKER"], rows["bad"]["REASON"]) == (
        "Succeeded",
        "gpu-0",
        "StepFailed",
    )
    assert [row["NODE"] for row in user.table("get", "-l", "team=search", "-o", "wide")] == ["gpu-a"]
    assert user.json("get", "good")["status"]["progress"] == "6/6"
    assert "kind: Workflow" in user.lines("get", "good", "-o", "yaml")

    steps, timeline = user.limpet("get", "good").stdout.split("TIMELINE")
    assert steps.startswith("good: Succeeded on gpu-0 (node gpu-a)")
    assert re.search(r"^flaky +Succeeded +gpu-0 .*attempt 2", steps, re.MULTILINE)
    bars = [line.split() for line in timeline.splitlines()[1:] if line.startswith("  ")]
    assert [bar[0] for bar in bars] == ["load", "reuse", "talk", "flaky", "flaky", "each.0", "each.1", "long"]
    assert [name for name, *_, loading, _ in bars if loading != "-"] == ["load"]
    assert "\x1b" not in steps + timeline
    assert "not found" in user.refusal("get", "absent")


def test_why_gives_each_workers_objection(user: User, shared: Namespace) -> None:
    needs = {"affinity": {"role": "embed"}, "resources": {"gpu": {"count": 1, "memory": "80Gi"}}}
    shared.apply(workflow("picky", "soft", step("work"), **needs))
    shared.wait_until("workflow", "picky", reason="NoMatchingWorker")

    verdicts = {it["worker"]: it["verdict"] for it in user.json("why", "picky")["workers"]}
    assert "lacks the label role=embed" in verdicts["cpu-0"]
    assert "40Gi, needs 80Gi" in verdicts["gpu-0"]
    assert f"  gpu-0 (on gpu-a) {verdicts['gpu-0']}" in user.lines("why", "picky")
    assert "disk is full" in user.limpet("why", "bad").stdout


def test_logs_are_chosen_by_step_attempt_and_item(user: User) -> None:
    assert user.lines("logs", "good", "flaky") == ["try 1", "try 2"]
    assert user.lines("logs", "good", "flaky", "--attempt=1") == ["try 1"]
    assert user.lines("logs", "good", "each.1") == ["item b"]
    assert list(map(json.loads, user.lines("logs", "good", "--stream"))) == [{"word": "one"}, {"word": "two"}]
    assert {"[talk] about to say one", "[flaky attempt 2] try 2", "[each.0] item a"} <= set(user.lines("logs", "good"))
    assert 'did you mean "flaky"' in user.refusal("logs", "good", "flakey")


def test_logs_follow_a_run_to_its_last_line(user: User, shared: Namespace) -> None:
    shared.apply(workflow("live", "none", step("a", "echo early", gated=True), step("b", "echo late", after="a")))
    seen = user.home / "followed"
    follower = user.start("logs", "--follow", "live", output=seen)
    wait_for("the first line", lambda: seen.read_text() == "[a] early\n")
    shared.witness.open_gate("live", "a")

    assert follower.wait(90) == 0
    assert seen.read_text() == "[a] early\n[b] late\n"


def test_output_gives_what_the_status_has_no_room_for(user: User, shared: Namespace) -> None:
    assert "output" not in shared.step_status("good", "long")
    assert user.lines("output", "good", "long") == [LONG_OUTPUT]
    assert user.json("output", "good")["long"] == LONG_OUTPUT
    assert "absent" in user.refusal("output", "good", "absent")


def test_workers_show_their_gpus_warm_keys_and_hit_rates(user: User, shared: Namespace) -> None:
    wait_for("the counts", lambda: shared.status("worker", "gpu-0")["cache"]["hits"])
    assert [row["NAME"] for row in user.table("workers")] == ["cpu-0", "gpu-0"]
    (row,) = user.table("workers", "--selector=limpet.dev/gpu-model=A100")
    assert [row[it] for it in ("GPU", "HITS", "WARM")] == ["1xA100 40Gi", "50%", "minilm"]
    assert "role=embed" in row["LABELS"]
    assert len(user.json("workers")["items"]) == 2


def test_dead_letters_keep_the_input_the_error_and_the_last_lines(user: User) -> None:
    assert [(row["RUN"], row["STEP"]) for row in user.table("dead-letters")] == [("bad", "break")]
    letter = user.limpet("dead-letters", "bad").stdout
    for part in ("code 3", 'Input: {"file":"a.txt"}', "| disk is full", "kubectl limpet retry bad"):
        assert part in letter


def test_lint_names_the_file_the_line_and_a_likely_field(user: User) -> None:
    assert user.lines("lint", str(user.save(workflow("fine", "none", step("a"))))) == ["1 manifest is valid"]
    file = user.home / "typo.yaml"
    file.write_text("apiVersion: limpet.dev/v1alpha1\nkind: Workflow\nmetadata: {name: a}\nspec:\n  stiky: soft\n")
    assert re.search(r'typo\.yaml:5.*did you mean "sticky"', user.refusal("lint", file))


def test_doctor_passes_a_sound_install_and_names_a_broken_pool(user: User, shared: Namespace) -> None:
    findings = [line.split()[:2] for line in user.lines("doctor")]
    assert findings == [["ok", it] for it in ("cluster", "kinds", "rights", "operator", "store", "pools", "triggers")]

    shared.apply(pool("broken", handler={"command": ["absent-program"]}))
    wait_for("the pool's error", lambda: "absent-program" in shared.status("workerpool", "broken").get("message", ""))
    result = user.limpet("doctor", check=False)
    shared.kubectl("delete", "workerpool/broken", "--cascade=foreground")
    assert result.returncode == 1
    assert re.search(r"FAIL +pools +broken: .*absent-program", result.stdout)


def test_a_firewall_needs_only_one_of_two_ports_open_and_doctor_names_it(user: User, shared: Namespace) -> None:
    logs = user.lines("logs", "good")
    with shared.cluster.dropping_packets("output", "tcp dport 8080"):
        assert user.lines("logs", "good") == logs
    with shared.cluster.dropping_packets("output", "tcp dport {8080, 9443}"):
        assert re.search(r"FAIL +operator +the API server cannot reach", user.limpet("doctor", check=False).stdout)


def test_no_proxy_keeps_the_plugin_from_a_proxy(user: User) -> None:
    def get(exceptions: str) -> Result:
        settings = ("HTTPS_PROXY=http://127.0.0.1:9", f"NO_PROXY={exceptions}")
        return user.limpet("get", "good", settings=settings, check=False)

    assert get("example.com").returncode == 1
    assert "Succeeded" in get(".svc, 10.200.0.0/24,").stdout


def test_the_usual_flags_choose_the_namespace_and_the_role_still_decides(user: User, shared: Namespace) -> None:
    for elsewhere in (["-A"], ["-n", "default"], ["--context", "foreign"]):
        assert "forbidden" in user.refusal("get", *elsewhere)
    flags = ["--kubeconfig", str(user.kubeconfig), "--context", "foreign", "-n", shared.name]
    assert user.json("get", "good", *flags)["metadata"]["namespace"] == shared.name
    assert "Ask for the edit role" in user.limpet("doctor", "-n", "default", check=False).stdout


def test_completion_offers_commands_and_the_names_of_runs(user: User) -> None:
    def offers(*words: str) -> list[str]:
        return user.kubectl("__complete", "limpet", *words).stdout.splitlines()[:-1]

    assert sorted(offers("re")) == ["reject", "resume", "retry"]
    assert offers("logs", "go") == ["good"]
    assert offers("drain", "gp") == ["gpu-0"]
    assert "dead-letters" in user.limpet("completion", "bash").stdout
