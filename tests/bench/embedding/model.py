"""The models and the sentences that every system gets, so that all do the same work."""

import json
import random
import sys
import time
from pathlib import Path

BATCH_SIZE = 64
# How many items a system may have under way. It is the default parallelism of a forEach step.
IN_FLIGHT = 256
WORDS = ["tide", "rock", "ferry", "storm", "harbour", "gull", "boat", "island", "shell", "wave", "sand", "wind"]


class StandIn:
    """Takes 10 ms for a batch, as a GPU might, and like one uses no CPU meanwhile."""

    def encode(self, texts):
        time.sleep(0.01)
        return [len(text) for text in texts]


def load(name):
    if name == "stand-in":
        return StandIn()
    sys.path.insert(0, str(Path(__file__).parents[3] / "examples/embed"))
    from embed import Encoder

    return Encoder(name)


def as_lists(results):
    """Returns the results in a form that can be sent to another process."""
    return results if isinstance(results, list) else results.tolist()


def sentences(count):
    words = random.Random(0)
    return [" ".join(words.choices(WORDS, k=8)) for _ in range(count)]


if __name__ == "__main__":
    print(json.dumps(sentences(int(sys.argv[1]))))
