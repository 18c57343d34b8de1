"""Runs `kubectl limpet run --local`, and reads the journal in which the steps record what they did.

support/journal.py describes the journal's notes and marks.
"""

import contextlib
import json
import os
import resource
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from types import SimpleNamespace

from manifests import SUPPORT

ROOT = Path(__file__).resolve().parents[2]
WAIT_LIMIT = 60


def wait_until(condition, what, limit=WAIT_LIMIT):
    """Polls `condition` and returns its first true value. Fails after `limit` seconds."""
    deadline = time.monotonic() + limit
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {limit} s for {what}"
        time.sleep(0.02)
    return found


def seconds_of(timestamp):
    """Converts a timestamp of a status to seconds since the epoch, like the `time` of a note."""
    return datetime.fromisoformat(timestamp.replace("Z", "+00:00")).timestamp()


def timestamp_in(seconds):
    """Returns the timestamp that is this many seconds from now."""
    return datetime.fromtimestamp(int(time.time() + seconds), timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass
class Result:
    """The exit code and output of the plugin. The methods read the Workflows that it printed as JSON."""

    code: int
    stdout: str
    stderr: str

    @cached_property
    def workflows(self):
        return {item["metadata"]["name"]: item for item in json.loads(self.stdout)["items"]}

    def status(self, run="run"):
        return self.workflows[run]["status"]

    def message(self, run="run"):
        return self.status(run)["message"]

    def phases(self, run="run"):
        """Returns the phase of each of the run's steps, by name."""
        return {step["name"]: step["phase"] for step in self.status(run)["steps"]}

    def ending(self, run="run"):
        """Returns the run's phase and reason."""
        return self.status(run)["phase"], self.status(run).get("reason")

    def step(self, name, run="run"):
        return {step["name"]: step for step in self.status(run)["steps"]}[name]

    def failure(self, name, run="run"):
        """Returns the reason why a step with continueOnError failed."""
        return self.step(name, run)["message"].removeprefix(f"step {name} failed: ")

    def output(self, name, run="run"):
        return self.step(name, run).get("output")


class LocalMode:
    """One test's directory and its plugin process."""

    def __init__(self, plugin, folder, temporary):
        self.folder = folder
        self.support = SUPPORT
        self.temporary = temporary
        self.process = None
        self.memory_cap = None
        self.wait_limit = WAIT_LIMIT
        self.plugin = plugin
        # Steps use this interpreter, since a version manager's python3 can take longer to start than a test's timeouts.
        folders = SUPPORT / "bin", ROOT / ".tools/bin", Path(sys.executable).parent, os.environ["PATH"]
        path = os.pathsep.join(map(str, folders))
        self.env = {**os.environ, "PATH": path, "TEST_FOLDER": str(folder), "TMPDIR": str(temporary)}
        # A command that needs a cluster must never find the developer's own.
        self.env["KUBECONFIG"] = str(folder / "no-kubeconfig")
        for variable in "KUBERNETES_SERVICE_HOST", "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES":
            self.env.pop(variable, None)
        # Unbuffered output would hide the bugs in which a step's output arrives late.
        self.env.pop("PYTHONUNBUFFERED", None)
        (folder / "marks").mkdir()
        (folder / "notes").touch()

    def write(self, *manifests):
        """Writes the manifests to a file, and returns its path."""
        path = self.folder / "manifests.json"
        path.write_text(json.dumps({"apiVersion": "v1", "kind": "List", "items": manifests}))
        return path

    def launch(self, *arguments, stdin=subprocess.DEVNULL, stderr=None):
        """Starts `run --local` in the background with these arguments."""
        # The output goes to files, since a leaked process would hold a pipe open.
        with (self.folder / "stdout").open("w") as stdout, (self.folder / "stderr").open("w") as log:
            self.process = subprocess.Popen(
                [self.plugin, "run", "--local", *arguments],
                cwd=self.folder,
                env=self.env,
                preexec_fn=self._cap_memory,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr or log,
                start_new_session=True,
            )

    def start(self, *manifests, arguments=()):
        """Starts the local mode in the background with these manifests and JSON output."""
        self.launch("-f", self.write(*manifests), "-o", "json", *arguments)

    def finish(self, code=0):
        """Waits for the plugin to exit with this code. Asserts that it left no process or temporary file behind."""
        self.process.wait(self.wait_limit)
        result = Result(self.process.returncode, (self.folder / "stdout").read_text(), self.stderr())
        assert result.code == code, result.stderr[-2000:]
        assert self.processes() == {}
        assert list(self.temporary.iterdir()) == []
        return result

    def run(self, *manifests, arguments=(), code=0):
        """Runs the manifests to their end, and returns the result."""
        self.start(*manifests, arguments=arguments)
        return self.finish(code)

    def interrupt(self):
        """Terminates a local mode that would otherwise run forever, and returns the result."""
        self.process.terminate()
        return self.finish(code=130)

    def command(self, *arguments, code=0, stdin=b""):
        """Runs another command of the plugin to its end."""
        done = subprocess.run(
            [self.plugin, *arguments],
            cwd=self.folder,
            env=self.env,
            preexec_fn=self._cap_memory,
            input=stdin,
            capture_output=True,
            timeout=self.wait_limit,
        )
        result = Result(done.returncode, done.stdout.decode(), done.stderr.decode())
        assert result.code == code, result.stderr
        return result

    def tell(self, verb, *arguments, code=0):
        """Sends a command to the running local mode. An argument that is not a string is passed as JSON."""
        words = [word if isinstance(word, str) else json.dumps(word) for word in arguments]
        return self.command(verb, "--local", *words, code=code)

    def _cap_memory(self):
        """Sets the memory limit in the plugin's process. Each child inherits it, and crashes if it allocates more."""
        if self.memory_cap:
            resource.setrlimit(resource.RLIMIT_DATA, (self.memory_cap, self.memory_cap))

    def stderr(self):
        return (self.folder / "stderr").read_text(errors="replace")

    def wait_for_text(self, text):
        self.wait_until(lambda: text in self.stderr(), f"the plugin to say {text!r}")

    def wait_for_phase(self, subject, phase):
        """Waits until the plugin logs this phase for `subject`, which is RUN or RUN/STEP."""
        self.wait_for_text(f"{subject:<24} {phase}")

    def wait_until(self, condition, what):
        """Polls `condition` and returns its first true value. Fails at once if the plugin exits first."""

        def check():
            has_ended = self.process.poll() is not None
            found = condition()
            assert found or not has_ended, f"the plugin ended while the test waited for {what}"
            return found

        return wait_until(check, what, self.wait_limit)

    def notes(self, event="step", **wanted):
        """Returns the notes that have these fields, oldest first."""
        lines = (self.folder / "notes").read_text().split("\n")[:-1]
        wanted["event"] = event
        return [SimpleNamespace(**note) for note in map(json.loads, lines) if wanted.items() <= note.items()]

    def executed(self, **wanted):
        """Returns the step name of each matching attempt, oldest first."""
        return [note.step for note in self.notes(**wanted)]

    def wait_for_note(self, event="step", **wanted):
        return self.wait_until(lambda: self.notes(event, **wanted), f"a note of {event} {wanted}")[0]

    def wait_for_notes(self, count, event="step", **wanted):
        self.wait_until(lambda: len(self.notes(event, **wanted)) >= count, f"{count} notes of {event} {wanted}")
        return self.notes(event, **wanted)

    def most_at_once(self, **wanted):
        """Returns the highest number of attempts that ran at once. Each must write an "end" note as it ends."""
        begun = [(note.time, 1) for note in self.notes(**wanted)]
        ended = [(note.time, -1) for note in self.notes("end", **wanted)]
        return max(accumulate(change for _, change in sorted(begun + ended)))

    def mark(self, name):
        """Sets a mark, which releases the steps that `await` this name."""
        (self.folder / "marks" / name).touch()

    def processes(self):
        """Returns the command lines of this test's live processes, by PID.

        It finds them in /proc by the variable TEST_FOLDER, which they all inherit.
        """
        own = f"TEST_FOLDER={self.folder}".encode()
        found = {}
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if own in (process / "environ").read_bytes().split(b"\0"):
                    found[int(process.name)] = (process / "cmdline").read_text().replace("\0", " ").strip()
        return found

    def kill_agent(self):
        """Sends SIGKILL to the only agent, which the local mode then starts again."""
        [agent] = [pid for pid, command in self.processes().items() if command == "limpet-agent serve"]
        os.kill(agent, signal.SIGKILL)

    def blobs(self):
        """Returns the files in which the running local mode's artifact store keeps its content."""
        return [path for path in self.temporary.glob("**/blobs/*/*") if "#" not in path.name]

    def close(self):
        """Stops the plugin, kills any process that is left, and prints the end of the plugin's log."""
        if self.process is None:
            return
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(15)
        for pid in self.processes():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        # pytest shows this if the test has failed.
        print("\n".join(line[:300] for line in self.stderr()[-20_000:].splitlines()[-60:]))
