"""The demo and the examples on real models, each run as its README says. The models come from the hub's cache."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess

import pytest

from local_mode import ROOT

EXAMPLES = ROOT / "examples"
TOOLS = ROOT / ".tools/models/bin"
HUB = ROOT / ".tools/hub"


@pytest.fixture(autouse=True)
def models(local):
    assert TOOLS.is_dir() and HUB.is_dir(), "run: tools/install.sh models"
    local.wait_limit = 300
    local.env["PATH"] = f"{TOOLS}{os.pathsep}{local.env['PATH']}"
    local.env.update(HF_HUB_CACHE=str(HUB.resolve()), HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")
    local.env["OMP_NUM_THREADS"] = "1"


def start(local, example, *arguments, **params):
    options = [*arguments, *(f"--param={name}={value}" for name, value in params.items())]
    local.launch("-f", EXAMPLES / example, "-o", "json", *options)


def finish(local):
    """Limpet must leave nothing in TMPDIR, but PyTorch leaves directories, as does multiprocessing after a signal."""
    local.process.wait(local.wait_limit)
    for pattern in "torchinductor_*", "pymp-*":
        for folder in local.temporary.glob(pattern):
            shutil.rmtree(folder)
    return local.finish()


def run(local, example, *arguments, **params):
    start(local, example, *arguments, **params)
    return finish(local)


def run_demo(local):
    command = [ROOT / "tools/demo.sh", local.plugin]
    done = subprocess.run(command, cwd=local.folder, env=local.env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def printed_by(step, result):
    return re.findall(rf"^\[{re.escape(step)}\] (.*)$", result.stderr, re.MULTILINE)


def folder_of(model):
    repository = HUB / f"models--{model.replace('/', '--')}"
    return repository / "snapshots" / (repository / "refs/main").read_text().strip()


def test_the_demo_searches_by_meaning_with_one_load_and_prints_a_cold_and_a_warm_time(local):
    demo = run_demo(local)
    assert demo.stderr.count("loaded Xenova/all-MiniLM-L6-v2") == 1
    assert re.findall(r"^(\w+): +\d+ ms +(.*?) +-> (.*)$", demo.stdout, re.MULTILINE) == [
        ("cold", "Which animal sticks to stone?", "A limpet clings to its rock."),
        ("warm", "Where can I get lunch?", "The harbour cafe serves soup."),
    ]


def test_the_demo_says_that_the_hub_cannot_be_reached_and_runs_the_stand_in(local):
    # The socket does not listen, so it refuses connections, and nobody else can take its port.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{closed.getsockname()[1]}"
        local.env.update(HF_ENDPOINT=endpoint, HF_HUB_OFFLINE="0", NO_PROXY="127.0.0.1", no_proxy="127.0.0.1")
        local.env.update(HF_HOME=str(local.folder / "empty"), HF_HUB_CACHE=str(local.folder / "empty/hub"))
        said = run_demo(local).stderr
    assert f"Could not download Xenova/all-MiniLM-L6-v2 from {endpoint}" in said
    assert "The model hub cannot be reached, so this runs examples/warm-model" in said
    assert '{"best":"A seal swims","loads":1}' in said
    assert "Traceback" not in said


def test_the_search_takes_a_model_from_a_folder_and_a_file_of_several_batches(local):
    file = local.folder / "notes.txt"
    lines = [f"Room {number} is on the left." for number in range(70)]
    lines[50] = "The physician will see you now."
    file.write_text("\n\n".join(lines))
    local.env["HF_HUB_CACHE"] = str(local.folder / "empty")
    result = run(local, "search", model=folder_of("Xenova/all-MiniLM-L6-v2"), file=file, query="I need a doctor")
    assert result.output("index", "second") == {"lines": 70, "loads": 1}
    assert result.output("search", "second")["best"] == "The physician will see you now."


def test_whisper_writes_subtitles_for_speech(local):
    # As on a new machine, where programs set themselves up on first use.
    local.env["HOME"] = str(local.folder)
    target = local.folder / "results/join/subtitles.vtt"
    result = run(local, "transcribe", "--download=results")
    text = result.output("join", "subtitles")["text"]
    assert "welcome to the meeting" in text and "about the new project" in text

    heading, *cues = target.read_text().strip().split("\n\n")
    assert heading == "WEBVTT"
    timings, lines = zip(*(cue.split("\n") for cue in cues), strict=True)
    assert " ".join(lines) == text
    times = [float(time) for timing in timings for time in re.findall(r"00:00:(\d\d\.\d\d\d)", timing)]
    assert len(times) == 2 * len(cues) and times == sorted(times) and times[0] < times[-1]


def test_the_chat_streams_its_answers_and_remembers_the_conversation(local):
    start(local, "chat")
    local.wait_for_text("waits for the event chat.said")
    # Only the first turn says that this is about capitals.
    local.tell("emit", "chat.said", {"session": "ada", "text": "And of Italy?"})
    local.tell("emit", "chat.said", {"session": "ada", "text": "bye"})
    result = finish(local)

    assert result.stderr.count("Loading HuggingFaceTB/SmolLM2-135M-Instruct") == 1
    for turn, capital in enumerate(["Paris", "Rome"]):
        events = map(json.loads, printed_by(f"ada/talk.{turn}.complete", result))
        pieces = [event["choices"][0]["delta"].get("content", "") for event in events]
        answer = "\n".join(printed_by(f"ada/talk.{turn}.answer", result))
        assert capital in answer
        assert len(list(filter(None, pieces))) > 1 and "".join(pieces).split() == answer.split()


def test_the_fine_tuning_learns_and_resumes_after_its_handler_is_killed(local):
    target = local.folder / "results/train/tuned"
    start(local, "fine-tune", "--download=results", f"--file=data={EXAMPLES / 'fine-tune/tickets.csv'}")
    local.wait_for_text("saved epoch 2")
    handler = int(re.search(r"in process (\d+)", local.stderr())[1])
    assert "train.py" in local.processes()[handler]
    os.kill(handler, signal.SIGKILL)
    result = finish(local)

    assert result.step("train", "tickets")["attempts"] == 2
    resumed_after = int(re.search(r"resuming after epoch (\d+)", result.stderr)[1])
    later = re.findall(r"saved epoch (\d+)", result.stderr.partition("resuming after")[2])
    assert list(map(int, later)) == list(range(resumed_after + 1, 7))
    losses = result.output("train", "tickets")["losses"]
    assert len(losses) == 6 and losses[-1] < losses[0] / 4
    score = result.output("evaluate", "tickets")
    assert score["of"] == 12 and score["correct"] >= 10
    assert set(json.loads((target / "config.json").read_text())["label2id"]) == {"billing", "delivery", "login"}
    assert (target / "model.safetensors").exists()


def test_embed_finds_the_lines_that_say_the_same_in_one_batch(local):
    result = run(local, "embed")
    assert sorted(map(sorted, result.output("closest", "duplicates"))) == [
        ["Are dogs allowed on board?", "Can I bring my dog on board?"],
        ["How do I reset my password?", "I forgot my password. How can I get a new one?"],
        ["What time is the ferry's departure?", "When does the ferry leave?"],
    ]
    assert re.findall(r"embedding a batch of (\d+)", result.stderr) == ["12"]
