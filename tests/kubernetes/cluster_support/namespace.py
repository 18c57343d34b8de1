"""A test's namespace. Tests act on it through kubectl, as a user would. Only the waits call the API directly."""

import copy
import json
import re
from pathlib import Path
from typing import Any

from .cluster import Cluster, Object, Result
from .release import NAMESPACE
from .waiting import DEFAULT_TIMEOUT, wait_for
from .witness import Entry, Witness

FINAL_PHASES = ("Succeeded", "Failed", "Cancelled")
LIMPET_API = "apis/limpet.dev/v1alpha1"
CORE_API = "api/v1"


def parse_table(text: str) -> list[dict[str, str]]:
    """Returns the rows of a table like those of `kubectl get`, each as a dict by column heading."""
    heading, *rows = text.splitlines()
    columns = list(re.finditer(r"\S+", heading))
    ends = [*(column.start() for column in columns[1:]), None]
    return [{it[0]: row[it.start() : end].strip() for it, end in zip(columns, ends, strict=True)} for row in rows]


class Namespace:
    """A new namespace with a witness of its own."""

    def __init__(self, cluster: Cluster, name: str) -> None:
        self.cluster = cluster
        self.name = name
        self.witness = Witness(cluster.folder / "witnesses" / name)
        cluster.kubectl("create", "namespace", name)

    def kubectl(self, *words: str | Path, stdin: str = "", check: bool = True) -> Result:
        return self.cluster.kubectl(f"--namespace={self.name}", *words, stdin=stdin, check=check)

    def apply(
        self, *manifests: Object, witnessed: bool = True, check: bool = True, options: tuple[str, ...] = ()
    ) -> Result:
        """Applies the manifests. If `witnessed` is true, each WorkerPool also mounts the witness's directory."""
        items = [self._with_witness(it) if witnessed and it["kind"] == "WorkerPool" else it for it in manifests]
        listing = json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
        return self.kubectl("apply", "--filename=-", *options, stdin=listing, check=check)

    def parse(self, file: Path) -> Object:
        """Returns the one object in a YAML file. kubectl parses it, because Python has no built-in YAML parser."""
        manifest: Object = json.loads(self.kubectl("create", "--dry-run=client", "-o=json", "--filename", file).stdout)
        return manifest

    def emit(self, event: str, data: object) -> None:
        """Sends an event by creating an Emission with plain kubectl, which does not wait for the operator."""
        kind = {"apiVersion": "limpet.dev/v1alpha1", "kind": "Emission", "metadata": {"generateName": "event-"}}
        self.kubectl("create", "--filename=-", stdin=json.dumps({**kind, "spec": {"event": event, "data": data}}))

    def start_pools(self, *pools: Object) -> None:
        """Applies the pools, and waits until all their workers are ready."""
        self.apply(*pools)
        for pool in pools:
            self.wait_until("workerpool", pool["metadata"]["name"], readyReplicas=pool["spec"].get("replicas", 1))

    def set_quota(self, name: str, hard: str) -> None:
        """Creates a ResourceQuota, and waits until its status reports usage."""
        self.kubectl("create", "quota", name, f"--hard={hard}")
        wait_for("the quota to count", lambda: self.status("quota", name).get("used"))

    def patch(self, kind: str, name: str, **spec: Any) -> None:
        self.kubectl("patch", kind, name, "--type=merge", f"--patch={json.dumps({'spec': spec})}")

    def get(self, kind: str, name: str) -> Object:
        """Returns the object, or an empty one if it does not exist."""
        found: Object = json.loads(self.kubectl("get", kind, name, "--ignore-not-found", "-o=json").stdout or "{}")
        return found

    def status(self, kind: str, name: str) -> Object:
        found: Object = self.get(kind, name).get("status", {})
        return found

    def items(self, kind: str, *options: str) -> list[Object]:
        return self.cluster.items(kind, f"--namespace={self.name}", *options)

    def statuses(self, kind: str) -> dict[str, Object]:
        return {item["metadata"]["name"]: item.get("status", {}) for item in self.items(kind)}

    def table(self, kind: str, *options: str) -> list[dict[str, str]]:
        return parse_table(self.kubectl("get", kind, *options).stdout)

    def pod_of(self, worker: str) -> Object:
        return self.get("pod", self.status("worker", worker)["pod"])

    def call_operator(self, worker: str, path: str, *headers: str, body: str = "") -> tuple[int, str]:
        """Sends a request from a worker's pod to the operator's Service. Returns the response's status and body."""
        url = f"http://limpet-operator.{NAMESPACE}.svc:8080{path}"
        command = ["python3", "/witness/programs/request.py", url, *headers]
        answer = self.kubectl("exec", "--stdin", self.status("worker", worker)["pod"], "--", *command, stdin=body)
        status, text = answer.stdout.split(" ", 1)
        return int(status), text

    def events(self, about: str, reason: str) -> list[Object]:
        return self.items("events", f"--field-selector=involvedObject.name={about},reason={reason}")

    def wait_for_event(self, about: str, reason: str) -> Object:
        """Waits for an Event with this reason about the named object, and returns the earliest."""
        path = f"events?fieldSelector=involvedObject.name={about},reason={reason}"
        events = wait_for(f"the Event {reason} about {about}", lambda: self._read(CORE_API, path)["items"])
        return min(events, key=lambda event: event["eventTime"])

    def poll_status(self, kind: str, name: str) -> Object:
        """Returns the status of a Limpet custom resource, cheaply enough for polling. `kind` is singular."""
        status: Object = self._read(LIMPET_API, f"{kind}s/{name}").get("status", {})
        return status

    def wait_until(self, kind: str, name: str, limit: float = DEFAULT_TIMEOUT, **wanted: Any) -> Object:
        """Waits until the status of a Limpet custom resource has these values, and returns it.

        Fails at once if the object reaches a final phase without them. `kind` is singular.
        """

        def matching_status() -> Object | None:
            status = self.poll_status(kind, name)
            if all(status.get(field) == value for field, value in wanted.items()):
                return status
            if status.get("phase") in FINAL_PHASES:
                raise AssertionError(f"{kind} {name} was to have {wanted}, but ended as {status}")
            return None

        return wait_for(f"{kind} {name} to have {wanted}", matching_status, limit)

    def wait_for_success(self, run: str, limit: float = DEFAULT_TIMEOUT) -> Object:
        return self.wait_until("workflow", run, limit, phase="Succeeded")

    def step_status(self, run: str, step: str) -> Object:
        return next((it for it in self.poll_status("workflow", run).get("steps", []) if it["name"] == step), {})

    def wait_for_step(self, run: str, step: str, phase: str) -> Object:
        wait_for(f"{run}/{step} to be {phase}", lambda: self.step_status(run, step).get("phase") == phase)
        return self.step_status(run, step)

    def runs_of(self, trigger: str) -> list[Object]:
        return self.items("workflows", f"--selector=limpet.dev/trigger={trigger}")

    def wait_for_all_runs(self) -> dict[str, Object]:
        """Waits until every run in the namespace has finished, and returns their statuses by name."""

        def final_statuses() -> dict[str, Object] | None:
            items = self._read(LIMPET_API, "workflows")["items"]
            runs = {item["metadata"]["name"]: item.get("status", {}) for item in items}
            return runs if all(run.get("phase") in FINAL_PHASES for run in runs.values()) else None

        return wait_for("every run to finish", final_statuses, limit=180)

    def pause_after(self, run: str, step: str) -> Entry:
        """Pauses a run between its gated step and the next one. Returns the start entry of the gated step."""
        start = self.witness.wait_for_start(run, step)
        self.patch("workflow", run, paused=True)
        self.wait_until("workflow", run, observedGeneration=2)
        self.witness.open_gate(run, step)
        self.wait_until("workflow", run, reason="Paused")
        return start

    def resume(self, run: str) -> None:
        self.patch("workflow", run, paused=False)

    def remove(self) -> None:
        """Deletes the namespace, and waits for its pods to free their GPUs. The namespace goes seconds later."""
        self.kubectl("delete", "triggers,workflows,workerpools", "--all", "--wait=false")
        self.kubectl("delete", "namespace", self.name, "--ignore-not-found", "--wait=false")
        wait_for(f"the pods of {self.name} to go", lambda: not self._read(CORE_API, "pods")["items"])

    def describe(self) -> str:
        """Returns the namespace's objects, Events, logs and witness journal, for the report of a failed test."""
        commands = [
            ("get", "workerpools,workers,workflows,pods,poddisruptionbudgets", "--output=wide"),
            ("events",),
            ("logs", "--selector=limpet.dev/worker", "--prefix", "--tail=30", "--request-timeout=5s"),
        ]
        results = [self.kubectl(*command, check=False) for command in commands]
        return "\n".join([*(it.stdout + it.stderr for it in results), self.witness.journal.read_text()])

    def _read(self, api: str, path: str) -> Object:
        return self.cluster.read(f"/{api}/namespaces/{self.name}/{path}")

    def _with_witness(self, pool: Object) -> Object:
        pool = copy.deepcopy(pool)
        self.witness.mount_in(pool["spec"]["template"]["spec"])
        return pool
