"""Builders for the manifests of pools, workflows, triggers and steps."""

from typing import Any

from .cluster import Object

WORKER_IMAGE = "limpet.test/worker:1"
IMAGE_WITHOUT_PYTHON = "limpet.test/sandbox:1"
CLAIM = {"spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}}
# The securityContext that the restricted Pod Security level requires of a container, except for a user ID.
RESTRICTED_CONTEXT = {
    "runAsNonRoot": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
GPU = {"gpu": {"count": 1}}
HANDLER = {"command": ["python3", "/witness/programs/handler.py"]}


def pool(name: str, node: str = "cpu-a", gpus: int = 0, container: Object | None = None, **spec: Any) -> Object:
    """Returns a WorkerPool whose workers all run on one node."""
    resources = {"limits": {"nvidia.com/gpu": gpus}} if gpus else {}
    main = {"name": "main", "image": WORKER_IMAGE, "resources": resources, **(container or {})}
    pod: Object = {"nodeSelector": {"kubernetes.io/hostname": node}, "containers": [main]}
    if not gpus:
        # Limpet adds this toleration only to a worker that requests a GPU.
        pod["tolerations"] = [{"key": "nvidia.com/gpu", "operator": "Exists"}]
    return _manifest("WorkerPool", name, {"template": {"spec": pod}, **spec})


def gpu_pool(name: str, **spec: Any) -> Object:
    """Returns a WorkerPool whose workers each take one GPU, on either GPU node."""
    anywhere = pool(name, gpus=1, **spec)
    del anywhere["spec"]["template"]["spec"]["nodeSelector"]
    return anywhere


def workflow(name: str, sticky: str, *steps: Object, **spec: Any) -> Object:
    return _manifest("Workflow", name, {"sticky": sticky, "timeout": "10m", "steps": list(steps), **spec})


def template(name: str, *steps: Object, **spec: Any) -> Object:
    return _manifest("WorkflowTemplate", name, {"steps": list(steps), **spec})


def run_of(template: str, name: str, **spec: Any) -> Object:
    """Returns a Workflow that runs a WorkflowTemplate."""
    return _manifest("Workflow", name, {"template": template, **spec})


def trigger(name: str, template: str, **spec: Any) -> Object:
    return _manifest("Trigger", name, {"template": template, **spec})


def task(name: str, task: str, after: str = "", **input: Any) -> Object:
    """Returns a step that calls a task of HANDLER. `after` lists its dependencies, separated by spaces."""
    return {"name": name, "task": task, "dependsOn": after.split(), "input": input}


def step(name: str, script: str = ":", after: str = "", gated: bool = False, **fields: Any) -> Object:
    """Returns a script step whose start and end the witness records.

    `after` lists its dependencies, separated by spaces. A gated step runs its script and then waits until the test
    calls `Witness.open_gate`.
    """
    body = ["show_life", "note start", script, "wait_at_gate"] if gated else ["note start", script]
    lines = [". /witness/witness.sh", *body, "note end"]
    return {"name": name, "script": "\n".join(lines), "dependsOn": after.split(), **fields}


def write_then_read(name: str, sticky: str, replay: bool = False, **spec: Any) -> Object:
    """Returns a Workflow that shows whether its workspace survives between two steps.

    The gated step `write` creates a file. The step `read` outputs that file's text, or "missing".
    """
    write = step("write", "echo kept >file", gated=True, replay=replay)
    read = step("read", '(cat file || echo missing) >"$LIMPET_OUTPUT"', after="write")
    return workflow(name, sticky, write, read, **spec)


def _manifest(kind: str, name: str, spec: Object) -> Object:
    return {"apiVersion": "limpet.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}
