"""A mutating admission webhook for one namespace. It imitates the policies and injectors of production clusters."""

import base64
import json
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .cluster import API_SERVER, Object
from .manifests import WORKER_IMAGE
from .namespace import Namespace
from .waiting import wait_for

UID_RANGE = range(1_000_680_000, 1_000_690_000)

# A rule takes an AdmissionRequest. It may change the spec of the request's object, or raise a Rejection.
Rule = Callable[[Object], None]


@dataclass
class Rejection(Exception):
    """Raised by a rule to reject a request. The fields become the status of the admission response."""

    message: str
    code: int = 403
    reason: str = "Forbidden"


def install_webhook(namespace: Namespace, resources: list[str], *rules: Rule, operation: str = "CREATE") -> None:
    """Applies the rules to these resources until the test ends. Returns once the API server calls the webhook."""
    cluster = namespace.cluster
    is_asked = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            review = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            request = review.pop("request")
            is_probe = request.get("dryRun") and request["name"] == "probe"
            verdict = _review(request, () if is_probe else rules)
            body = json.dumps({**review, "response": {"uid": request["uid"], **verdict}}).encode()
            is_asked.set()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    server = cluster.on_network(lambda: ThreadingHTTPServer((API_SERVER[0], 0), Handler))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cluster.folder / "pki/kube-apiserver.crt", cluster.folder / "pki/kube-apiserver.key")
    server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    cluster.add_cleanup(server.server_close)
    cluster.add_cleanup(server.shutdown)

    name = f"{namespace.name}-{server.server_port}"
    configuration = _configuration(name, namespace, server.server_port, resources, operation)
    cluster.add_cleanup(lambda: cluster.kubectl("delete", "mutatingwebhookconfiguration", name))
    cluster.kubectl("create", "--filename=-", stdin=json.dumps(configuration))

    def probe() -> bool:
        namespace.kubectl("create", "service", "externalname", "probe", "--external-name=probe", "--dry-run=server")
        return is_asked.is_set()

    wait_for("the API server to ask the webhook", probe)


def inject_proxy(request: Object) -> None:
    """Inserts a proxy as the pod's first container, like a service mesh whose proxy must start first."""
    containers = request["object"]["spec"]["containers"]
    size = {"cpu": "150m", "memory": "100Mi"}
    proxy = {"name": "proxy", "image": WORKER_IMAGE, "resources": {"limits": size, "requests": size}}
    proxy["command"] = ["sh", "-c", "trap exit TERM; sleep 3600 & wait"]
    proxy["securityContext"] = containers[0].get("securityContext")
    containers.insert(0, proxy)


def enforce_uid_range(request: Object) -> None:
    """Rejects users and groups outside UID_RANGE and sets defaults inside it, like OpenShift's restricted-v2."""
    spec = request["object"]["spec"]
    containers = [*spec.get("initContainers", []), *spec["containers"]]
    for part in spec, *containers:
        for field, value in (part.get("securityContext") or {}).items():
            if field in ("runAsUser", "fsGroup") and value not in UID_RANGE:
                raise Rejection(f"{field}: Invalid value: {value}: must be in the namespace's range")
    spec["securityContext"] = {"runAsUser": UID_RANGE[0], "fsGroup": UID_RANGE[0], **spec.get("securityContext", {})}


def _review(request: Object, rules: tuple[Rule, ...]) -> Object:
    """Applies the rules to a request, and returns the fields of the admission response."""
    try:
        for rule in rules:
            rule(request)
    except Rejection as rejection:
        return {"allowed": False, "status": vars(rejection)}
    if request["operation"] != "CREATE":
        return {"allowed": True}
    patch = json.dumps([{"op": "replace", "path": "/spec", "value": request["object"]["spec"]}])
    return {"allowed": True, "patchType": "JSONPatch", "patch": base64.b64encode(patch.encode()).decode()}


def _configuration(name: str, namespace: Namespace, port: int, resources: list[str], operation: str) -> Object:
    """Returns the MutatingWebhookConfiguration. It also matches Services, which `install_webhook` uses as a probe."""
    authority = base64.b64encode((namespace.cluster.folder / "pki/ca.crt").read_bytes()).decode()
    any_api = {"apiGroups": ["*"], "apiVersions": ["*"]}
    webhook = {
        "name": "admission.limpet.test",
        "clientConfig": {"url": f"https://{API_SERVER[0]}:{port}", "caBundle": authority},
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.name}},
        "rules": [
            {**any_api, "resources": resources, "operations": [operation]},
            {**any_api, "resources": ["services"], "operations": ["CREATE"]},
        ],
        "admissionReviewVersions": ["v1"],
        "sideEffects": "None",
    }
    kind = {"apiVersion": "admissionregistration.k8s.io/v1", "kind": "MutatingWebhookConfiguration"}
    return {**kind, "metadata": {"name": name}, "webhooks": [webhook]}
