"""Tasks that disturb their process as real ones do: they exit, fork, block and change global state.

The file has no `__main__` guard, on purpose.
"""

import asyncio
import concurrent.futures
import contextlib
import gc
import importlib
import logging
import multiprocessing
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import weakref

import journal
import limpet
from noted import noted_task

FOR_EVER = journal.WAIT_LIMIT
sys.path.append(str(journal.FOLDER))
kept = {}


@limpet.setup
def set_up():
    journal.note("setup")


@noted_task
def describe_process(ctx):
    """Returns the working directory, and whether the task runs on the main thread."""
    return {"folder": os.getcwd(), "is_main": threading.current_thread() is threading.main_thread()}


@noted_task
async def get_cwd_async(ctx):
    """Returns the working directory from an async task."""
    await asyncio.sleep(0)
    return os.getcwd()


@noted_task
def wait(ctx, mark):
    journal.await_mark(mark)


def misbehave(ctx, how):
    """Calls `sys.exit`, or changes the working directory and then returns, fails or hangs."""
    if how == "exit":
        sys.exit(3)
    os.chdir(ctx.workspace)
    if how == "wander-and-fail":
        raise ValueError("lost")
    if how == "wander-and-hang":
        time.sleep(FOR_EVER)


@noted_task
def spoil(ctx, how):
    misbehave(ctx, how)


@noted_task
async def spoil_later(ctx, how):
    async def subtask():
        misbehave(ctx, how)

    if how == "exit":
        await asyncio.create_task(subtask())
    else:
        await subtask()


@noted_task
def import_package(ctx):
    return importlib.import_module("package").part.VALUE


class Tensor:
    """A stand-in for a tensor. It is in a reference cycle, like the parts of a model."""

    def __init__(self):
        self.itself = self
        kept["tensor"] = weakref.ref(self)


def run_out_of_memory():
    tensor = Tensor()
    kept["error"] = MemoryError(f"no room for another {type(tensor).__name__}")
    raise kept["error"]


@noted_task
def hold_tensor(ctx):
    run_out_of_memory()


@noted_task
async def hold_tensor_later(ctx):
    run_out_of_memory()


@noted_task
def keep_in_state(ctx):
    gc.disable()
    ctx.state["tensor"] = Tensor()
    del ctx.state["tensor"].itself


@noted_task
def is_tensor_alive(ctx):
    return kept["tensor"]() is not None


@noted_task
def use_gpu(ctx, error=None, after=None):
    """Imitates a GPU: after a kernel error other than out of memory, every later call in the process fails too."""
    if after:
        journal.await_mark(after)
    if error:
        kept["gpu error"] = error if "out of memory" not in error else None
        raise RuntimeError(error)
    if kept.get("gpu error"):
        raise RuntimeError(kept["gpu error"])


@noted_task
def set_alarm(ctx):
    signal.signal(signal.SIGALRM, signal.SIG_IGN)


def double(number):
    print("doubling", number)
    return 2 * number


@noted_task
def map_in_children(ctx, method):
    with multiprocessing.get_context(method).Pool(2) as pool:
        return pool.map(double, [1, 2])


@noted_task
def fork_often(ctx):
    for number in range(100):
        child = multiprocessing.get_context("fork").Process(target=ctx.stream, args=(["child", number, "x" * 9000],))
        child.start()
        child.join(10)
        if child.exitcode != 0:
            raise limpet.Fatal(f"child {number} ended with {child.exitcode}")
    journal.mark("forked")


@noted_task
def chatter(ctx):
    """Prints and reports progress continuously until `fork_often` has finished."""
    while not journal.is_marked("forked"):
        print("token")
        ctx.progress(1, 2)
        time.sleep(0.001)


@noted_task
def fork_and_return(ctx):
    child = os.fork()
    if child == 0:
        return "child"
    return ["parent", os.waitpid(child, 0)[1]]


def nap(seconds):
    journal.note("napping")
    time.sleep(seconds)


def block_in_pool(method):
    with multiprocessing.get_context(method).Pool(2) as pool:
        pool.map(nap, [FOR_EVER] * 4)


def block_in_bare_pool():
    pool = multiprocessing.get_context("fork").Pool(2)
    pool.map(nap, [FOR_EVER] * 4)


def block_in_executor():
    with concurrent.futures.ProcessPoolExecutor(2) as executor:
        list(executor.map(nap, [FOR_EVER] * 4))


def block_in_join():
    children = [multiprocessing.get_context("fork").Process(target=nap, args=(FOR_EVER,)) for _ in range(2)]
    for child in children:
        child.start()
    for child in children:
        child.join()


def block_in_shell():
    subprocess.run(f"sleep {FOR_EVER} | cat & note napping; wait", shell=True, env=SHELL_ENV, check=False)


def block_in(wait):
    """Calls the blocking function `wait`, and writes the "napping" note shortly after it has begun."""
    threading.Timer(0.3, journal.note, ["napping"]).start()
    wait()


SHELL_ENV = {**os.environ, **dict.fromkeys(["LIMPET_RUN", "LIMPET_STEP", "LIMPET_REPLAY_MODE", "LIMPET_LOST"], "")}
SHELL_ENV.update(LIMPET_ATTEMPT="1", LIMPET_ROUND="0")
BLOCKS = {
    "sleep": lambda: nap(FOR_EVER),
    "queue": lambda: block_in(queue.Queue().get),
    "fork-pool": lambda: block_in_pool("fork"),
    "spawn-pool": lambda: block_in_pool("spawn"),
    "forkserver-pool": lambda: block_in_pool("forkserver"),
    "bare-pool": block_in_bare_pool,
    "executor": block_in_executor,
    "join": block_in_join,
    "shell": block_in_shell,
    "system": lambda: block_in(lambda: os.system(f"sleep {FOR_EVER}; true")),
    "own-loop": lambda: block_in(lambda: asyncio.run(asyncio.sleep(FOR_EVER))),
}


@noted_task
def block(ctx, how):
    BLOCKS[how]()


@noted_task
def use_pool(ctx, keeper, seconds):
    def start_pool():
        return multiprocessing.get_context("fork").Pool(3)

    if keeper == "global" and "pool" not in kept:
        kept["pool"] = start_pool()
    pool = kept["pool"] if keeper == "global" else ctx.cached("pool", start_pool)
    pool.map(nap, [seconds])


@noted_task
def use_executor(ctx, mark):
    """Uses a cached executor, which starts its processes on first use and so after its loader has returned."""
    executor = ctx.cached("executor", lambda: concurrent.futures.ProcessPoolExecutor(2))
    executor.submit(await_in_worker, mark).result()


def await_in_worker(mark):
    journal.note("napping")
    journal.await_mark(mark)


def tick():
    while True:
        journal.note("tick")
        time.sleep(0.02)


@noted_task
async def branch_out(ctx, then):
    """Runs a thread and a coroutine that never end, beside a branch that fails soon or blocks."""

    async def tick_later():
        while True:
            journal.note("tick")
            await asyncio.sleep(0.02)

    async def end():
        await asyncio.sleep(0.2 if then == "fail" else FOR_EVER)
        raise ValueError("one branch is bad")

    await asyncio.gather(asyncio.to_thread(tick), tick_later(), end())


@noted_task
def log_much(ctx, seconds):
    logging.basicConfig(level=logging.INFO, filename=os.devnull)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        logging.info("step done")


@noted_task
def leave_behind(ctx, what):
    """Fails while an alarm is pending, or after closing or replacing standard output."""
    if what == "alarm":
        signal.alarm(1)
    elif what == "closed":
        sys.stdout.close()
    else:
        with open(os.devnull, "w") as sys.stdout:
            pass
    raise ValueError("before the clean-up")


@noted_task
def speak(ctx, after):
    time.sleep(after)
    print(f"{ctx.step} can print")


@noted_task
def ignore_cancel(ctx, until):
    """Ignores cancellation on its first attempt until the mark `until` is set, like a long call into native code."""
    while not journal.is_marked(until) and ctx.attempt == 1:
        with contextlib.suppress(limpet.Cancelled):
            journal.await_mark(until)
    journal.note("end", step=ctx.step)


limpet.serve()
