"""Prints the seconds that Ray Serve's model multiplexing takes for the runs of the model mix.

Usage: ray_multiplexing.py WORKLOAD-AS-JSON. Each load adds a line to the workload's `log`, as in handler.py.
"""

import asyncio
import json
import sys
import time

import ray
from ray import serve

workload = json.loads(sys.argv[1])


@serve.deployment(
    num_replicas=workload["workers"],
    # A replica that is at its limit makes requests spill over to others, which must load their model. No replica
    # reaches this one. The default of 5 causes over ten times as many loads.
    max_ongoing_requests=len(workload["arrivals"]) + 100,
    ray_actor_options={"num_cpus": 0},
    logging_config={"enable_access_log": False, "log_level": "WARNING"},
)
class Models:
    def __init__(self, workload):
        self.workload = workload
        # A replica has one device, like a worker with one slot.
        self.device = asyncio.Lock()

    @serve.multiplexed(max_num_models_per_replica=workload["cachedModels"])
    async def load(self, name):
        with open(self.workload["log"], "a") as file:
            file.write(f"{name}\n")
        async with self.device:
            await asyncio.sleep(self.workload["loadSeconds"])
        return name

    async def __call__(self):
        name = serve.get_multiplexed_model_id()
        if name:
            # A request asks for its model before it waits for the device, so that the router learns of the model early.
            await self.load(name)
            async with self.device:
                await asyncio.sleep(self.workload["stepSeconds"])


async def run(handle, arrives_at, name):
    await asyncio.sleep(arrives_at)
    for _ in range(workload["steps"]):
        await handle.options(multiplexed_model_id=name).remote()


async def measure(handle):
    await asyncio.gather(*(handle.remote() for _ in range(100)))
    began = time.perf_counter()
    await asyncio.gather(*(run(handle, *arrival) for arrival in workload["arrivals"]))
    return time.perf_counter() - began


ray.init(include_dashboard=False, log_to_driver=False, _node_ip_address="127.0.0.1")
serve.start(proxy_location="Disabled")
print(asyncio.run(measure(serve.run(Models.bind(workload)))))
ray.shutdown()
