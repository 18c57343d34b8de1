"""The plugin reaches a cluster through the proxy that kubectl would use."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

from local_mode import WAIT_LIMIT


def test_the_plugin_asks_the_proxy_for_a_tunnel_to_the_cluster(local):
    kubeconfig = {
        "current-context": "main",
        "contexts": [{"name": "main", "context": {"cluster": "main"}}],
        "clusters": [{"name": "main", "cluster": {"server": "https://cluster.invalid:6443"}}],
    }
    (local.folder / "no-kubeconfig").write_text(json.dumps(kubeconfig))

    def refuse_one(proxy):
        with proxy, proxy.accept()[0] as connection, connection.makefile() as request:
            first_line = request.readline()
            connection.sendall(b"HTTP/1.1 403 Forbidden\r\n\r\n")
        return first_line

    with socket.create_server(("127.0.0.1", 0)) as proxy, ThreadPoolExecutor() as threads:
        proxy.settimeout(WAIT_LIMIT)
        local.env |= {"HTTPS_PROXY": f"http://127.0.0.1:{proxy.getsockname()[1]}", "NO_PROXY": "example.com,"}
        asked = threads.submit(refuse_one, proxy)
        local.command("get", code=1)
        assert asked.result().startswith("CONNECT cluster.invalid:6443 ")
