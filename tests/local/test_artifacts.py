"""Files as values: how they leave a step, how they reach the next, and how they get to and from the user."""

import os
import random

import pytest

from manifests import chain, child, pool, pool_of, script, step, task, template, trigger, workflow

MIB = 1 << 20
NAMES = [
    "with space.txt",
    "--help",
    "$(note) `note`.txt",
    "\u65e5\u672c \U0001f41a",
    "quo'te\".txt",
    "[a]*?.txt",
    "n" * 255,
]


def pools():
    """Returns two pools, so that a file must change its worker."""
    return pool("cpu"), pool_of("files_handler.py")


def on_cpu(name, text, **fields):
    return script(name, text, pool="cpu", **fields)


def read(name, file, **fields):
    return task(name, "read", {"file": file}, **fields)


def text_of(name, text):
    return {"is_path": True, "name": name, "text": text}


def test_a_pattern_gives_a_sorted_list_whose_items_reach_a_task_as_paths(local):
    text = "for n in 10 02 01; do printf $n > clip-$n.wav; done; touch other .clip-hidden.wav"
    split = on_cpu("split", text, artifacts={"clips": "*clip-*.wav", "none": "*.mp4"})
    result = local.run(
        *pools(), workflow(*chain(split, read("each", "${item}", forEach="${steps.split.artifacts.clips}")))
    )
    assert result.output("each") == [text_of(f"clip-{n}.wav", n) for n in ("01", "02", "10")]
    artifacts = result.step("split")["artifacts"]
    assert artifacts["none"] == []
    assert (artifacts["clips"][0]["name"], artifacts["clips"][0]["size"]) == ("clip-01.wav", 2)


def test_a_command_gets_paths_in_its_arguments_its_env_and_its_input_file(local):
    page, tree = "${steps.write.output['a/b'][0].page}", "${steps.write.output.tree}"
    text = """
        from_input=$(python3 -c 'import json, sys; print(json.load(sys.stdin)["page"])' < "$LIMPET_INPUT")
        test -d "$TREE/empty" && cat "$1" "${2#--in=}" "$TREE/inner.txt" "$from_input" > "$LIMPET_OUTPUT"
    """
    command = ["sh", "-c", text.replace("${", "$${"), "sh", page, f"--in={page}"]
    use = step("use", pool="cpu", command=command, env={"TREE": tree}, input={"page": page})
    result = local.run(*pools(), workflow(*chain(task("write", "write", {"text": "ab"}), use)))
    assert result.output("use") == "ab" * 4


def test_type_hints_see_a_file_as_a_path(local):
    page = "${steps.write.output['a/b'][0].page}"
    given = {"page": {"file": page, "number": 1}, "as_text": page, "optional": page}
    steps = chain(task("write", "write", {"text": "ab"}), task("typed", "read_typed", given))
    assert local.run(*pools(), workflow(*steps)).output("typed") == ["ab"] * 3


def test_a_file_passes_through_params_and_children(local):
    (local.folder / "talk.txt").write_text("hello")
    inner = template("inner", read("read", "${params.file}"), task("back", "return_path", {"path": "${params.file}"}))
    steps = chain(
        child("child", "inner", {"file": "${params.talk}"}),
        read("last", "${steps.child.output.back}"),
    )
    result = local.run(*pools(), inner, workflow(*steps), arguments=["--file=talk=talk.txt"])
    assert result.output("last") == result.output("child")["read"] == text_of("talk.txt", "hello")


def test_a_task_sends_a_file_in_an_event(local):
    steps = chain(
        task("write", "write", {"text": "ab"}),
        task("send", "announce", {"data": {"file": "${steps.write.output['a/b'][0].page}"}}),
        step("wait", waitFor={"event": "announced"}),
        read("read", "${steps.wait.output.file}"),
    )
    fired = trigger("inner", params={"file": "${event.file}"}, event={"name": "announced"})
    result = local.run(*pools(), template("inner", read("read", "${params.file}")), fired, workflow(*steps))
    assert [result.output("read", run) for run in result.workflows] == [text_of("page.txt", "ab")] * 2


def test_a_path_that_a_step_was_given_and_outputs_is_the_file_again(local):
    steps = chain(
        task("write", "write", {"text": "ab"}),
        on_cpu("pass", 'cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"', input="${steps.write.output}"),
    )
    result = local.run(*pools(), workflow(*steps))
    assert result.output("pass") == result.output("write")


def test_any_file_name_stays_text(local):
    make = on_cpu(
        "make",
        'printf x > "./$NAME"',
        forEach="${params.names}",
        env={"NAME": "${item}"},
        artifacts={"file": "${item}"},
    )
    use = step(
        "use",
        pool="cpu",
        forEach="${steps.make.artifacts.file}",
        command=["sh", "-c", 'test -s "$0" && basename "$0" > "$LIMPET_OUTPUT"', "${item}"],
    )
    result = local.run(*pools(), workflow(*chain(make, use), params={"names": NAMES}), arguments=["--download=out"])
    assert result.output("use") == NAMES
    assert sorted(os.listdir(local.folder / "out/make")) == sorted(NAMES)
    assert local.notes() == []


def test_an_upload_comes_back_intact_and_is_left_as_it_was(local):
    large = random.Random(0).randbytes(17 * MIB)
    (local.folder / "data/sub/empty").mkdir(parents=True)
    (local.folder / "data/sub/large.bin").write_bytes(large)
    (local.folder / "data/tool").touch(mode=0o755)
    (local.folder / "data/latest").symlink_to("sub/large.bin")
    before = (local.folder / "data/sub/large.bin").stat()
    copy = on_cpu("copy", 'cp -a "$DATA" copy', env={"DATA": "${params.data}"}, artifacts={"copy": "copy"})
    result = local.run(*pools(), workflow(copy), arguments=["--file=data=data/", "--download=out"])

    copied = local.folder / "out/copy/copy"
    assert (copied / "sub/large.bin").read_bytes() == large
    assert os.readlink(copied / "latest") == "sub/large.bin"
    assert os.access(copied / "tool", os.X_OK) and (copied / "sub/empty").is_dir()
    assert os.listdir(local.folder / "out") == ["copy"]
    assert (local.folder / "data/sub/large.bin").stat().st_ctime_ns == before.st_ctime_ns
    assert "Uploaded data/ (17.00 MiB)" in result.stderr and "Downloaded out/copy/copy" in result.stderr


@pytest.mark.parametrize("size", [10, 3 * MIB])
def test_a_step_cannot_change_what_another_will_read(local, size):
    file = {"FILE": "${steps.make.artifacts.file}"}
    steps = chain(
        script("make", f"head -c {size} /dev/zero > file", artifacts={"file": "file"}),
        script("spoil-source", "echo spoilt >> file"),
        script("spoil-input", 'echo spoilt | dd of="$FILE" conv=notrunc', env=file),
        script("check", f'head -c {size} /dev/zero | cmp - "$FILE"', env=file),
    )
    assert local.run(pool(), workflow(*steps, sticky="hard")).ending() == ("Succeeded", None)


REFUSED = {
    "missing": (
        on_cpu("bad", "note", artifacts={"model": "out/model.bin"}),
        "artifact model: out/model.bin does not exist",
    ),
    "link": (on_cpu("bad", "note; ln -s /etc/passwd file", artifacts={"it": "file"}), "file is outside the workspace"),
    "expression": (on_cpu("bad", "note", artifacts={"it": "${'../disk-id'}"}), "../disk-id is outside the workspace"),
    "pipe": (on_cpu("bad", "note; mkfifo pipe", artifacts={"it": "pipe"}), "pipe is not a file or a directory"),
    "returned": (task("bad", "return_path", {"path": "/etc/passwd"}), "/etc/passwd is outside the workspace"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_path_that_cannot_be_stored_fails_the_step_and_is_named(local, case):
    bad, cause = REFUSED[case]
    result = local.run(*pools(), workflow({**bad, "retry": {"limit": 2, "backoff": "10ms"}}), code=1)
    assert cause in result.message()
    assert local.executed() == ["bad"]


def test_a_reference_to_nothing_fails_before_the_step_runs(local):
    forged = {
        "$limpet.artifact": "file",
        "name": "a.wav",
        "size": 1,
        "digest": f"blake3:{'0' * 64}",
        "at": f"{'0' * 32}+0",
    }
    result = local.run(*pools(), workflow(read("read", "${params.file}"), params={"file": forged}), code=1)
    assert '"a.wav": its content is not in the artifact store of this namespace' in result.message()
    assert local.executed() == []


@pytest.mark.parametrize(
    ("given", "cause"), [("talk=nowhere.mp4", "nowhere.mp4: No such file"), ("talk.mp4", "NAME=PATH")]
)
def test_a_mistake_in_the_file_flag_is_named_before_anything_runs(local, given, cause):
    local.start(*pools(), workflow(on_cpu("a", "note")), arguments=["--file", given])
    assert local.process.wait(local.wait_limit) != 0
    assert cause in local.stderr()
    assert local.executed() == []


def test_a_download_target_that_is_not_a_directory_is_refused_before_anything_runs(local):
    (local.folder / "out").touch()
    refusal = local.run(*pools(), workflow(on_cpu("a", "note")), arguments=["--download=out"], code=1)
    assert "--download: cannot write to the directory out" in refusal.stderr
    assert local.executed() == []


def test_a_misspelt_artifact_is_refused_before_anything_runs(local):
    steps = chain(
        on_cpu("train", "note", artifacts={"model": "model.bin"}), read("use", "${steps.train.artifacts.modle}")
    )
    refusal = local.run(*pools(), workflow(*steps), code=1)
    assert 'step train declares no artifact "modle"; did you mean' in refusal.stderr
    assert local.executed() == []


def test_a_link_that_leads_out_of_an_uploaded_directory_gets_a_warning(local):
    (local.folder / "snapshot/sub").mkdir(parents=True)
    (local.folder / "snapshot/sub/inside").symlink_to("../weights")
    (local.folder / "snapshot/weights").symlink_to("../blobs/1")
    result = local.run(
        *pools(), workflow(on_cpu("a", "true", input="${params.model}")), arguments=["--file=model=snapshot"]
    )
    assert 'warning: "snapshot/weights" is stored as a link' in result.stderr
