"""Prints the sentences a second of Temporal's development server, on SQLite. Usage: temporal.py MODEL COUNT CHUNK

Each activity has CHUNK sentences. Temporal has no batching of its own, so the worker gathers the activities that it
holds into batches for the model.
"""

import asyncio
import shutil
import sys
import tempfile
import time
from datetime import timedelta

import model
from temporalio import activity, workflow
from temporalio.testing import WorkflowEnvironment
from temporalio.worker import UnsandboxedWorkflowRunner, Worker


class Batcher:
    def __init__(self, encoder):
        self.encoder = encoder
        self.waiting = asyncio.Queue()

    @activity.defn(name="embed")
    async def embed(self, texts: list[str]):
        results = [asyncio.get_running_loop().create_future() for _ in texts]
        for entry in zip(texts, results, strict=True):
            self.waiting.put_nowait(entry)
        return await asyncio.gather(*results)

    async def serve(self):
        while True:
            batch = [await self.waiting.get()]
            while len(batch) < model.BATCH_SIZE and not self.waiting.empty():
                batch.append(self.waiting.get_nowait())
            results = await asyncio.to_thread(self.encoder.encode, [text for text, _ in batch])
            for (_, future), result in zip(batch, model.as_lists(results), strict=True):
                future.set_result(result)


@workflow.defn
class FanOut:
    @workflow.run
    async def run(self, texts: list[str], chunk: int) -> int:
        remaining = (texts[start : start + chunk] for start in range(0, len(texts), chunk))
        timeout = timedelta(minutes=5)

        async def send():
            return sum(
                [len(await workflow.execute_activity("embed", it, start_to_close_timeout=timeout)) for it in remaining]
            )

        return sum(await asyncio.gather(*(send() for _ in range(model.IN_FLIGHT // chunk))))


async def embed_all(client, name, texts, chunk):
    began = time.perf_counter()
    count = await client.execute_workflow(FanOut.run, args=[texts, chunk], id=name, task_queue="bench")
    assert count == len(texts)
    return len(texts) / (time.perf_counter() - began)


async def measure(name, texts, chunk, directory):
    batcher = Batcher(model.load(name))
    server = await WorkflowEnvironment.start_local(
        dev_server_existing_path=shutil.which("temporal"),
        dev_server_database_filename=f"{directory}/temporal.db",
        dev_server_log_level="never",
    )
    worker = Worker(
        server.client,
        task_queue="bench",
        workflows=[FanOut],
        activities=[batcher.embed],
        workflow_runner=UnsandboxedWorkflowRunner(),
        max_concurrent_activities=model.IN_FLIGHT,
        max_concurrent_activity_task_polls=16,
    )
    async with server, worker:
        serving = asyncio.create_task(batcher.serve())
        await embed_all(server.client, "warm-up", texts[: 2 * model.BATCH_SIZE], chunk)
        rate = await embed_all(server.client, "measured", texts, chunk)
        serving.cancel()
    return rate


with tempfile.TemporaryDirectory(dir="/var/tmp") as temporary:
    print(asyncio.run(measure(sys.argv[1], model.sentences(int(sys.argv[2])), int(sys.argv[3]), temporary)))
