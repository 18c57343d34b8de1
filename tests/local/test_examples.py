"""Runs each example as its README says: the current ones, and those of the last release, which must keep working."""

import os
import re
import subprocess

import pytest

from local_mode import ROOT

EXAMPLES = ROOT / "examples"
TOOLS = ROOT / ".tools/examples/bin"


@pytest.fixture(autouse=True)
def tools(local):
    assert TOOLS.is_dir(), "run: tools/install.sh examples"
    local.env["PATH"] = f"{TOOLS}{os.pathsep}{local.env['PATH']}"


@pytest.fixture(autouse=True, params=["today", "released"])
def examples(local, request):
    local.examples = EXAMPLES
    if request.param == "released":
        subprocess.run(["tar", "-xzf", ROOT / "tests/fixtures/format-1/examples.tar.gz"], cwd=local.folder, check=True)
        local.examples = local.folder / "examples"
        # The OCR example's runtime would otherwise send telemetry.
        local.env["ORT_DISABLE_TELEMETRY"] = "1"


def start(local, example, *arguments):
    local.launch("-f", local.examples / example, "-o", "json", *arguments)


def run(local, example, *arguments):
    start(local, example, *arguments)
    return local.finish()


def test_every_example_passes_lint_and_is_listed_and_explained(local):
    for folder in {manifest.parent for manifest in local.examples.rglob("*.yaml")}:
        local.command("lint", folder)
    listed = re.findall(r"^\| \[(.*?)\]", (local.examples / "README.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(readme.parent.name for readme in local.examples.glob("*/README.md"))


def test_the_warm_model_loads_once_for_two_runs(local):
    result = run(local, "warm-model")
    assert result.stderr.count("loading minilm") == 1
    assert result.output("search", "first") == {"best": "A limpet clings", "loads": 1}
    assert result.output("search", "second") == {"best": "A seal swims", "loads": 1}


def test_the_ocr_model_loads_once_and_reads_every_page(local):
    result = run(local, "ocr", "-p", "find=Anchor")
    assert result.stderr.count("loading pp-ocr-v4") == 1
    # The model does not recognise spaces reliably.
    pages = ["".join(page["lines"]).replace(" ", "") for page in result.output("read", "invoice")]
    assert pages == ["Invoice2041HarbourSupplies", "Rope40metresAnchorchain", "Total318EUR"]
    assert result.output("find", "invoice") == ["page-2.png"]


def test_the_video_keeps_every_frame_at_its_new_size(local):
    target = local.folder / "results/join/result.mp4"
    if local.examples == EXAMPLES:
        delivery = "--download=results"
    else:
        target.parent.mkdir(parents=True)
        delivery = f"--param=target={target}"
    result = run(local, "video", "-p", "height=90", delivery)
    assert result.step("encode", "transcode")["progress"] == "3/3"
    decode = [TOOLS / "ffmpeg", "-v", "error", "-i", target, "-f", "rawvideo", "-pix_fmt", "gray", "-"]
    assert len(subprocess.check_output(decode)) == 60 * 160 * 90


def test_the_agent_repeats_no_tool_call_after_its_crash_and_remembers_the_conversation(local):
    start(local, "agent-session")
    local.wait_for_phase("chat/brief", "Succeeded")
    local.tell("emit", "agent.asked", {"session": "chat", "text": "How high is the tide at Brest?"})
    local.tell("emit", "agent.asked", {"session": "other", "text": "And at Dover?"})
    local.tell("emit", "agent.asked", {"session": "chat", "text": "Once more, and bye"})
    result = local.finish()
    assert result.step("research", "chat")["attempts"] == 2
    assert re.findall(r"\] looking up (\w+)", result.stderr) == ["Dover", "Brest", "Cuxhaven"]
    assert result.output("talk", "chat")["reply"] == {
        "turn": 2,
        "answer": "The tide at Brest reaches 7.9 m.",
        "done": True,
    }


def test_the_fan_out_counts_the_primes(local):
    result = run(local, "fan-out")
    assert (result.step("count", "primes")["attempts"], result.output("add", "primes")) == (40, 9592)


def test_the_model_servers_prefix_cache_is_warm_for_the_second_turn(local):
    result = run(local, "model-server")
    usages = [result.output("complete", name)["usage"] for name in ("question", "follow-up")]
    assert [usage["prompt_tokens_details"]["cached_tokens"] for usage in usages] == [0, 4]


def test_the_node_handler_keeps_a_runs_memory(local):
    assert run(local, "node-handler").output("count", "words") == [3, 2, 0]


def test_the_captions_are_published_after_an_approval(local):
    start(local, "captions")
    local.wait_for_text("Publish 6 captions?")
    local.tell("approve", "june", "review")
    result = local.finish()
    assert set(result.phases("june").values()) == {"Succeeded"}
    assert result.output("caption", "june")[0] == "a photo of a limpet"
    assert "published 6 captions from /photos/june" in result.stderr
    assert "cleaned up after a run that Succeeded" in result.stderr


def test_the_captions_triggers_fire(local):
    local.launch("-f", *(local.examples / "captions" / part for part in ("pool.yaml", "templates.yaml", "triggers")))
    local.wait_for_text("/list")
    for folder, size in ("/photos/empty", 0), ("/photos/july", 52011):
        local.tell("emit", "images.uploaded", {"folder": folder, "size": size})
    local.wait_for_text("published 6 captions from /photos/july")
    local.wait_for_text("published 6 captions from /inbox/")
    assert "/photos/empty" not in local.interrupt().stderr
