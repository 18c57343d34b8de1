"""Each stated limit, just below and far above. Every process has a cap on its memory, and every wait a limit."""

import pytest

from manifests import chain, child, echo, handler_pool, script, step, task, template, trigger, workflow

KIB = 1 << 10
MIB = 1 << 20
RETRIES = {"limit": 2, "backoff": "10ms"}


@pytest.fixture(autouse=True)
def memory_cap(local):
    local.memory_cap = 1536 * MIB


def naps(count, prefix="nap"):
    return [step(f"{prefix}-{number}", sleep="1ms") for number in range(count)]


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def with_templates(count):
    templates = [template(f"t{number}", *naps(1)) for number in range(count)]
    return [*templates, workflow(*(child(f"c{number}", f"t{number}") for number in range(count)))]


# Each case has: a builder of manifests for a size, a size just below the limit, one far above, and the error's text.
OF_A_SPEC = {
    "steps": (lambda n: [workflow(*naps(n))], 1000, 20_000, "1 to 1000 steps"),
    "finally": (lambda n: [workflow(*naps(1), cleanup=naps(n, "clean"))], 100, 5000, "100 steps"),
    "params": (lambda n: [workflow(*naps(1), params={"text": "x" * n})], MIB - KIB, 30 * MIB, f"limit is {MIB}"),
    "depth": (lambda n: [workflow(*naps(1), params={"deep": nested(n)})], 97, 400, "100 levels"),
    "templates": (with_templates, 16, 300, "16 templates"),
    "expression-length": (lambda n: [workflow(echo("a", "${'" + "x" * (n - 2) + "'}"))], 1024, 500_000, "1024"),
    "expression-depth": (lambda n: [workflow(echo("a", "${" + "(" * n + "1" + ")" * n + "}"))], 30, 500, "32"),
    "key": (lambda n: [workflow(echo("a"), stickyKey="k" * n)], 253, 100_000, "253"),
    "step-name": (lambda n: [workflow(echo("s" * n))], 63, 100_000, "63"),
    "retries": (lambda n: [workflow(echo("a", retry={"limit": n}))], 1000, 10**9, "1000"),
    "rounds": (lambda n: [workflow(echo("a", repeat={"until": "${true}", "limit": n}))], 10_000, 10**9, "10000"),
}


@pytest.mark.parametrize("limit", OF_A_SPEC)
def test_a_limit_on_the_spec(local, limit):
    manifests, below, above, named = OF_A_SPEC[limit]
    assert local.run(handler_pool(), *manifests(below)).ending() == ("Succeeded", None)
    refusal = local.run(handler_pool(), *manifests(above), code=1)
    assert refusal.stdout == ""
    assert named in refusal.stderr
    assert len(refusal.stderr) < 1000


def make(size, name="make", **given):
    return task(name, "make", {"size": size, **given}, retry=RETRIES)


def after_a_list(size, then):
    return chain(make(size, shape="list"), then)


def all_true(size):
    return after_a_list(size, echo("check", "${steps.make.output.all(a, steps.make.output.all(b, a + b >= 0))}"))


# As above, with the steps of a run that fails at the limit.
OF_A_RUN = {
    "output-depth": (lambda n: [make(n, shape="nested")], 100, 900, "100 levels"),
    "checkpoint": (
        lambda n: [task("save", "save_and_restore", {"size": n}, retry=RETRIES)],
        512 * KIB - 2,
        50 * MIB,
        f"{512 * KIB}",
    ),
    "checkpoint-file": (
        lambda n: [script("save", f'head -c {n} /dev/zero > "$LIMPET_CHECKPOINT"')],
        512 * KIB,
        50 * MIB,
        f"{512 * KIB}",
    ),
    "event": (lambda n: [make(n, to="event")], 64 * KIB - 2, 50 * MIB, f"{64 * KIB}"),
    "stream": (lambda n: [make(n, to="stream")], 256 * KIB - 2, 50 * MIB, f"{256 * KIB}"),
    "items": (
        lambda n: after_a_list(n, step("each", sleep="0s", parallelism=8, forEach="${steps.make.output}")),
        100_000,
        500_000,
        "limit is 100000",
    ),
    "expression-cost": (all_true, 290, 100_000, "100,000 loop iterations"),
}


@pytest.mark.parametrize("limit", OF_A_RUN)
def test_a_limit_on_a_step(local, limit):
    steps, below, above, named = OF_A_RUN[limit]
    result = local.run(handler_pool(), workflow(*steps(above), name="above"), workflow(*steps(below)), code=1)
    assert result.ending() == ("Succeeded", None)
    assert result.ending("above") == ("Failed", "StepFailed")
    assert named in result.message("above")
    assert len(local.notes(run="above")) <= 1
    assert len(local.notes("setup")) == 1


@pytest.mark.parametrize("size", [16 * MIB - KIB, 16 * MIB + KIB])
def test_an_output_arrives_intact_on_either_side_of_the_historys_limit(local, size):
    steps = chain(make(size), task("check", "is_intact", {"value": "${steps.make.output}", "size": size}))
    assert local.run(handler_pool(), workflow(*steps)).output("check") is True


@pytest.mark.parametrize(
    ("steps", "limit"),
    [
        ([make(300 * MIB)], 256 * MIB),
        (chain(make(MIB), echo("list", ["${steps.make.output}"] * 4000)), 48 * MIB),
        (chain(make(MIB), echo("text", "${steps.make.output}" * 4000)), 48 * MIB),
    ],
    ids=["output", "input-list", "input-text"],
)
def test_the_limit_on_an_output_and_on_an_input(local, steps, limit):
    assert str(limit) in local.run(handler_pool(), workflow(*steps), code=1).message()
    assert local.executed() == ["make"]


def test_the_limit_on_an_output_file(local):
    """The file has no blocks, so it takes no room on the disk."""
    sparse = script("write", 'dd if=/dev/null of="$LIMPET_OUTPUT" bs=1048576 seek=20000')
    assert f"limit of {256 * MIB} bytes" in local.run(handler_pool(), workflow(sparse), code=1).message()


@pytest.mark.parametrize(
    ("steps", "stored"),
    [
        ([{**make(MIB - KIB), "forEach": list(range(17))}], 1),
        ([make(4 * MIB - KIB - n, f"make-{n}") for n in range(18)], 2),
    ],
    ids=["step", "run"],
)
def test_outputs_beyond_the_historys_budget_go_to_the_store(local, steps, stored):
    """Sixteen outputs fit."""
    # A debug build needs half a minute of CPU for this, and shares the cores with other tests.
    local.wait_limit = 240
    local.start(handler_pool(), workflow(*chain(*steps, script("hold", "note; await go"))))
    local.wait_for_note(step="hold")
    assert len(local.blobs()) == stored
    local.mark("go")
    local.finish()


def test_the_limit_on_the_stored_values_in_an_input(local):
    steps = chain(make(17 * MIB), echo("many", ["${steps.make.output}"] * 100))
    assert f"the limit is {1024 * MIB}" in local.run(handler_pool(), workflow(*steps), code=1).message()
    assert local.executed() == ["make"]


def test_the_limit_on_a_file(local):
    """The file has no blocks, so it takes no room on the disk."""
    sparse = script("write", "truncate -s 5T huge", artifacts={"file": "huge"})
    assert "huge is larger than the limit of 4 TiB" in local.run(handler_pool(), workflow(sparse), code=1).message()


def test_the_limit_on_nesting(local):
    deeper = child("deeper", "self", {"left": "${params.left - 1}"}, when="${params.left > 1}")
    runs = [workflow(child("top", "self", {"left": n}), name=name) for name, n in {"run": 8, "above": 10**9}.items()]
    result = local.run(handler_pool(), template("self", *chain(echo("level"), deeper)), *runs, code=1)
    assert result.ending() == ("Succeeded", None)
    assert "nested 8 deep" in result.message("above")
    assert len(local.notes(run="run")) == len(local.notes(run="above")) == 8


def test_the_limit_on_children(local):
    def tree(width):
        return workflow(child("branches", "branch", forEach=list(range(width)), parallelism=1), name=f"of-{width}")

    branch = template("branch", child("leaves", "leaf", forEach=list(range(99))))
    result = local.run(
        handler_pool(), branch, template("leaf", step("nap", sleep="0s")), tree(200), tree(10_000), code=1
    )
    assert result.ending("of-200") == ("Succeeded", None)
    assert "20000 children" in result.message("of-10000")


def test_the_limit_on_events_that_a_run_keeps_unused(local):
    def run(count):
        send = task("send", "emit", {"name": "tick", "events": list(range(count))})
        return workflow(*chain(send, step("nap", sleep="1s"), step("wait", waitFor={"event": "tick"})))

    assert local.run(handler_pool(), run(1000)).output("wait") == 0
    above = local.run(handler_pool(), run(3000))
    assert above.output("wait") > 0
    assert "the run keeps 1000 unused events" in above.stderr


def test_the_limit_on_lost_workers(local):
    runs = [workflow(task("crash", "crash", {"times": n}), name=name) for name, n in {"run": 3, "above": 1000}.items()]
    result = local.run(handler_pool(replicas=8), *runs, code=1)
    assert result.ending() == ("Succeeded", None)
    assert "lost its worker 4 times" in result.message("above")
    assert len(local.notes(run="run")) == len(local.notes(run="above")) == 4


def test_the_limit_on_restarts(local):
    def run(name, crashes):
        crash = task("crash", "crash_often", {"times": crashes})
        return workflow(*chain(task("build", "remember"), crash), name=name, sticky="hard", onStateLoss="restart")

    result = local.run(handler_pool(replicas=2), run("run", 3), run("above", 1000), code=1)
    assert result.ending() == ("Succeeded", None)
    assert result.ending("above")[0] == "Failed"
    assert len(local.notes(run="run", step="build")) == len(local.notes(run="above", step="build")) == 4


def test_the_limit_on_the_params_that_a_trigger_makes(local):
    def copying(name, copies):
        return trigger("nap", name, params={"copies": ["${event}"] * copies}, event={"name": "made"})

    triggers = copying("below", 12), copying("above", 200)
    result = local.run(handler_pool(), template("nap", *naps(1)), *triggers, workflow(make(63 * KIB, to="event")))
    assert [name.partition("-")[0] for name in result.workflows] == ["run", "below"]
    assert f"limit of {768 * KIB} bytes" in result.stderr


@pytest.mark.parametrize(
    "flood",
    [
        script("flood", "note; yes | head -c 20000000 & await calm"),
        script("flood", "note; head -c 50000000 /dev/zero; await calm"),
        task("flood", "flood", {"mark": "calm"}),
    ],
    ids=["lines", "one-line", "task"],
)
def test_a_step_that_floods_its_log_stops_no_other(local, flood):
    # A debug build needs a quarter of a minute of CPU to pass the flood on, and other tests share the cores.
    local.wait_limit = 180
    quiet = workflow(*chain(script("begin", "await run.flood"), echo("each", forEach=list(range(20)))), name="quiet")
    local.start(handler_pool(slots=2), workflow(flood), quiet)
    local.wait_for_notes(20, step="each")
    local.mark("calm")
    result = local.finish()
    assert len(local.notes(step="flood")) == len(local.notes("setup")) == 1
    assert "AttemptLost" not in result.stderr
