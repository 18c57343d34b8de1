"""Prints the sentences a second of Ray Serve, with `serve.batch`. Usage: ray_serve.py MODEL COUNT

The client uses a deployment handle, which is faster than HTTP.
"""

import asyncio
import sys
import time

import model
import ray
from ray import serve


@serve.deployment(
    max_ongoing_requests=model.IN_FLIGHT,
    ray_actor_options={"num_cpus": 0},
    logging_config={"enable_access_log": False, "log_level": "WARNING"},
)
class Embedder:
    def __init__(self, name):
        self.encoder = model.load(name)

    @serve.batch(max_batch_size=model.BATCH_SIZE)
    async def __call__(self, texts):
        # The model gets a thread, so that the replica receives the next batch meanwhile.
        return model.as_lists(await asyncio.to_thread(self.encoder.encode, texts))


async def embed_all(handle, texts):
    remaining = iter(texts)

    async def send():
        return [await handle.remote(text) for text in remaining]

    began = time.perf_counter()
    results = await asyncio.gather(*(send() for _ in range(model.IN_FLIGHT)))
    assert sum(map(len, results)) == len(texts)
    return len(texts) / (time.perf_counter() - began)


async def measure(handle, texts):
    await embed_all(handle, texts[: 2 * model.BATCH_SIZE])
    return await embed_all(handle, texts)


ray.init(include_dashboard=False, log_to_driver=False, _node_ip_address="127.0.0.1")
serve.start(proxy_location="Disabled")
embedder = serve.run(Embedder.bind(sys.argv[1]))
print(asyncio.run(measure(embedder, model.sentences(int(sys.argv[2])))))
ray.shutdown()
