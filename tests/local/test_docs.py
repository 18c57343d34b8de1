"""Checks the manual against the code: its manifests lint, its links resolve, its lists are complete, and it runs."""

import json
import os
import re
import subprocess
import sys
import textwrap

import pytest

from local_mode import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

# A block that begins with one of these comments is part of a spec. Each maps to a kind and its other required fields.
FRAGMENTS = {
    "# In a Workflow's spec": ("Workflow", ""),
    "# In a WorkerPool's spec": ("WorkerPool", "template: {spec: {containers: [{name: main, image: any}]}}\n"),
}
RENDER_CHART = [ROOT / ".tools/bin/helm", "template", ROOT / "charts/limpet", "--set=image.repository=any", "-f", "-"]
# Chart values that are passed through to Kubernetes, so the manual does not list their fields.
PASSED_THROUGH = {"resources", "podSecurityContext", "securityContext"}


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def blocks(page, language):
    return [text for kind, text in FENCE.findall(read(page)) if kind == language]


def save_block(directory, name):
    """Writes the code block whose first line is a comment with this file name to that file, and returns its path."""
    (text,) = [text for page in PAGES for _, text in FENCE.findall(read(page)) if text.startswith(f"# {name}\n")]
    (directory / name).write_text(text, encoding="utf-8")
    return directory / name


def complete_manifest(block):
    """Returns the block as a complete manifest, wrapping it if it is only part of a spec."""
    if fragment := FRAGMENTS.get(block.partition("\n")[0]):
        kind, rest = fragment
        spec = textwrap.indent(block + rest, "  ")
        return f"apiVersion: limpet.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: part}}\nspec:\n{spec}"
    return block


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def assert_mentioned(page, names, pattern="`{}`"):
    assert names, "found no names to check; the format of the source has probably changed"
    assert [name for name in names if not re.search(pattern.format(re.escape(name)), read(page))] == []


def run_and_get_outputs(local, *files):
    local.launch("-f", *files, "-o", "json")
    result = local.finish()
    assert result.code == 0, result.stderr
    return [[step.get("output") for step in run["status"]["steps"]] for run in json.loads(result.stdout)["items"]]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")], ids=lambda page: page.name)
def test_every_manifest_passes_lint(plugin, page):
    for block in blocks(page, "yaml"):
        command = RENDER_CHART if block.startswith("# Chart values\n") else [plugin, "lint", "-"]
        lint = subprocess.run(command, input=complete_manifest(block), capture_output=True, encoding="utf-8")
        assert lint.returncode == 0, f"{lint.stderr}\n{block}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", read(page)))
    assert [link for link in links if not resolves(link)] == []


def test_the_readme_links_every_page():
    assert_mentioned("README.md", [page.name for page in ROOT.glob("docs/*.md")], r"\(docs/{}[)#]")


def test_every_reason_is_explained():
    assert_mentioned("docs/troubleshooting.md", re.findall(r"^    (\w+),$", read("crds/src/reason.rs"), re.MULTILINE))


def test_every_chart_value_is_listed():
    paths, trail = [], []
    for indent, key in re.findall(r"^( *)(\w+):", read("charts/limpet/values.yaml"), re.MULTILINE):
        trail[len(indent) // 2 :] = [key]
        if PASSED_THROUGH.isdisjoint(trail[:-1]):
            paths.append(".".join(trail))
    leaves = [path for path in paths if not any(other.startswith(f"{path}.") for other in paths)]
    assert_mentioned("docs/install.md", leaves)


def test_every_metric_and_alert_is_listed():
    source = "".join(read(path).partition("#[cfg(test)]")[0] for path in ROOT.glob("operator/src/metrics/*.rs"))
    # A metric is registered with its name followed by its help text, which begins with a capital letter.
    assert_mentioned("docs/operations.md", re.findall(r'"([a-z_]+)",\s+"[A-Z]', source), "`limpet_{}(_total)?`")
    assert_mentioned("docs/operations.md", re.findall(r"alert: (\w+)", read("charts/limpet/files/alerts.yaml")))


def test_every_plugin_command_is_listed(plugin):
    usage = subprocess.run([plugin, "--help"], capture_output=True, text=True, check=True).stdout
    commands = set(re.findall(r"^  ([a-z][a-z-]*) ", usage, re.MULTILINE)) - {"help"}
    assert_mentioned("docs/plugin.md", sorted(commands), r"(?m)^\| (`[^`]*`, )?`{}[ `]")


def test_the_readme_and_the_first_steps_run(local):
    files = save_block(local.folder, "hello.yaml"), save_block(local.folder, "count.yaml")
    assert run_and_get_outputs(local, *files) == [[None, None], [6, None]]


@pytest.mark.parametrize("handler", ["handler.py", "bare.py", "batched.py"])
def test_the_handlers_run(local, handler):
    save_block(local.folder, handler).rename(local.folder / "handler.py")
    assert run_and_get_outputs(local, save_block(local.folder, "keywords.yaml")) == [[["tide", "turns"]]]


def test_the_unit_test_passes(tmp_path):
    save_block(tmp_path, "handler.py")
    command = [
        sys.executable,
        "-m",
        "pytest",
        f"--basetemp={tmp_path / 'inner'}",
        save_block(tmp_path, "test_handler.py"),
    ]
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "worker-agent/python")}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
