"""Tasks that use real PyTorch. The first task that needs it imports it."""

import time
import weakref

import journal
import limpet
from noted import noted_task

seen = {}


def load(key):
    journal.note("importing")
    import torch

    journal.note("load", key=key)
    return torch.nn.Linear(2, 2)


@noted_task
def infer(ctx, key="model"):
    model = ctx.cached(key, lambda: load(key))
    return list(model(model.weight).shape)


class Rows:
    def __init__(self, count, seconds):
        self.count = count
        self.seconds = seconds

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        journal.note("row")
        print("reading row", index)
        time.sleep(self.seconds)
        return index


@noted_task
def train(ctx, rows, seconds=0.0, method="fork"):
    from torch.utils.data import DataLoader
    from tqdm import tqdm

    loader = DataLoader(Rows(rows, seconds), num_workers=2, multiprocessing_context=method)
    return sum(int(batch) for batch in tqdm(loader))


@noted_task
def draw(ctx, steps):
    from tqdm import trange

    for _ in trange(steps, mininterval=0):
        time.sleep(0.001)


@noted_task
def fail_with_tensor(ctx):
    import torch

    activations = torch.ones(1000, 1000, requires_grad=True) * 2
    seen["activations"] = weakref.ref(activations)
    try:
        activations @ torch.ones(3)
    except RuntimeError as error:
        seen["error"] = error
        raise


@noted_task
def is_tensor_alive(ctx):
    return seen["activations"]() is not None


@noted_task
def watch_gpu_cache(ctx):
    """Records each call of `torch.cuda.empty_cache`, and whether the model had been freed by then.

    Without a GPU, the call itself has no effect to observe.
    """
    import torch

    model = weakref.ref(ctx.cached("model", lambda: load("model")))
    empty_cache = torch.cuda.empty_cache

    def noted():
        journal.note("emptied", is_freed=model() is None)
        empty_cache()

    torch.cuda.empty_cache = noted


if __name__ == "__main__":
    limpet.serve()
