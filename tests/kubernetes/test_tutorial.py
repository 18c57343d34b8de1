"""Runs the manifests and kubectl commands of docs/tutorial.md, and compares their output with the page's.

Only the image and the namespace are replaced. The `release` fixture takes the place of the page's `helm install`.
"""

import re
import shlex
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import pytest

from cluster_support.cluster import Cluster
from cluster_support.manifests import IMAGE_WITHOUT_PYTHON
from cluster_support.release import Release
from cluster_support.waiting import wait_for

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# The parts of an output that differ from run to run, each with its placeholder.
VARIABLE_PARTS = {
    r"\S*\d\d:\d\d:\d\dZ": "TIME",
    r"\b(\d+[dhms])+\b": "AGE",
    r"\b[cg]pu-[ab]\b": "NODE",
    r"\bshell-\d\b": "WORKER",
}


@pytest.fixture
def page(release: Release, cluster: Cluster) -> Iterator[str]:
    """The tutorial's text, with the test cluster's busybox image and a unique namespace."""
    namespace = f"test-{uuid.uuid4().hex[:8]}"
    text = PAGE.read_text(encoding="utf-8")
    yield text.replace("image: busybox", f'image: "{IMAGE_WITHOUT_PYTHON}"').replace("limpet-tutorial", namespace)
    cluster.run_cleanups()
    cluster.kubectl("delete", "namespace", namespace, "--ignore-not-found", "--wait=false")


def code_blocks(page: str, language: str) -> list[str]:
    return [text for kind, text in FENCE.findall(page) if kind == language]


def commands(page: str) -> Iterator[tuple[str, str]]:
    """Yields each command of the `console` blocks, with the output that the page shows for it."""
    for block in code_blocks(page, "console"):
        for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, _, output = entry.partition("\n")
            yield command, output


def normalise(output: str) -> list[list[str]]:
    """Returns the words of each line, with placeholders for the variable parts. The lines are sorted."""
    for pattern, placeholder in VARIABLE_PARTS.items():
        output = re.sub(pattern, placeholder, output)
    return sorted(line.split() for line in output.splitlines() if line)


def latest_rows(output: str) -> str:
    """Returns the last row for each name in the output of a watch, whose earlier rows depend on timing."""
    rows = {line.split()[0]: line for line in output.splitlines()}
    return "\n".join(rows.values())


def wait_for_output(command: str, read_output: Callable[[], str], expected: str) -> str:
    """Polls until the output matches the page, because statuses are updated asynchronously, and returns it."""
    output = ""

    def matches() -> bool:
        nonlocal output
        output = read_output()
        return normalise(output) == normalise(expected)

    # After a timeout, the assertion below shows the difference.
    with suppress(AssertionError):
        wait_for(command, matches)
    assert normalise(output) == normalise(expected), f"$ {command}\n{output}"
    return output


def run_command(cluster: Cluster, command: str, expected: str) -> str:
    """Runs one command of the page, checks its output, and returns that output."""
    program, *arguments = shlex.split(command)
    assert program == "kubectl"

    if "--watch" in arguments:
        log = Path("watch.log")
        with log.open("w") as file:
            watch = cluster.start("kubectl", *arguments, stdout=file)
        wait_for_output(command, lambda: latest_rows(log.read_text()), latest_rows(expected))
        watch.kill()
        watch.wait()
        return log.read_text()

    if arguments[0] == "get":
        return wait_for_output(command, lambda: cluster.kubectl(*arguments).stdout, expected)

    output = cluster.kubectl(*arguments).stdout
    assert output == expected, f"$ {command}"
    return output


def test_the_tutorial_gives_the_output_that_it_shows(
    page: str, cluster: Cluster, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.chdir(tmp_path)
    for manifest in code_blocks(page, "yaml"):
        name = manifest.partition("\n")[0].removeprefix("# ")
        Path(name).write_text(manifest, encoding="utf-8")

    transcript = ""
    for command, expected in commands(page):
        output = run_command(cluster, command, expected)
        transcript += f"$ {command}\n{output}"
    # With `pytest -s`, this gives fresh sample output for the page.
    print(transcript)

    # The comparisons above ignore worker numbers, so check that both steps ran on the same worker.
    assert re.search(r"^written on (shell-\d), read on \1$", transcript, re.MULTILINE)
