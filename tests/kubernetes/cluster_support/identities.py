"""Credentials of workers and service accounts, for the security tests."""

from .namespace import Namespace
from .nats_client import Client, Server

WORKER_TOKEN = "/limpet/identity/token"


class Worker:
    """The identity and NATS subjects of a worker, which any code in its pod can find out."""

    def __init__(self, namespace: Namespace, name: str) -> None:
        self.id = namespace.get("worker", name)["metadata"]["uid"]
        self.pod = namespace.pod_of(name)
        self.token = namespace.kubectl("exec", self.pod["metadata"]["name"], "--", "cat", WORKER_TOKEN).stdout
        self.info = f"limpet.API.CONSUMER.INFO.STICKY_TASKS.{self.id}"
        self.pull = f"limpet.API.CONSUMER.MSG.NEXT.STICKY_TASKS.{self.id}"

    def connect(self, server: Server) -> Client:
        return server.connect(f"inbox.{self.id}", auth_token=self.token)


def service_account(namespace: Namespace, name: str, role: str = "") -> str:
    """Creates a service account and returns its user name. `role` is a ClusterRole to bind in its namespace."""
    namespace.kubectl("create", "serviceaccount", name)
    if role:
        subject = f"--serviceaccount={namespace.name}:{name}"
        namespace.kubectl("create", "rolebinding", name, f"--clusterrole={role}", subject)
    return f"system:serviceaccount:{namespace.name}:{name}"


def token(namespace: Namespace, account: str, *options: str) -> str:
    """Returns a new token of a service account."""
    return namespace.kubectl("create", "token", account, *options).stdout.strip()
