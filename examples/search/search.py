"""Finds the line of a file that is closest in meaning to a query, with an embedding model in ONNX Runtime."""

from __future__ import annotations

import os
from pathlib import Path

import numpy
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

import limpet

BATCH_SIZE = 32
MAX_TOKENS = 256


def model_file(model: str, name: str) -> str:
    """Returns the path of a file of `model`, which is a directory or a name on the Hugging Face Hub."""
    if Path(model).is_dir():
        return str(Path(model, name))
    if Path(model).is_absolute():
        raise limpet.Fatal(f"the directory {model} does not exist on this worker")
    return str(hf_hub_download(model, name))


class Encoder:
    """An embedding model with its tokenizer. `loads` counts the cold starts in this process."""

    loads = 0

    def __init__(self, model: str) -> None:
        providers = ["CPUExecutionProvider"]
        if "CUDAExecutionProvider" in onnxruntime.get_available_providers():
            onnxruntime.preload_dlls()  # finds the CUDA libraries that pip installed
            providers.insert(0, "CUDAExecutionProvider")
        options = onnxruntime.SessionOptions()
        # By default, ONNX Runtime starts a thread for each core of the node, regardless of the pod's CPU limit.
        options.intra_op_num_threads = int(os.environ.get("OMP_NUM_THREADS", "1"))
        self.session = onnxruntime.InferenceSession(model_file(model, "onnx/model.onnx"), options, providers)
        self.tokenizer = Tokenizer.from_file(model_file(model, "tokenizer.json"))
        self.tokenizer.enable_truncation(MAX_TOKENS)
        self.tokenizer.enable_padding()
        Encoder.loads += 1
        print(f"loaded {model} with {self.session.get_providers()[0]}")

    def encode(self, texts: list[str]) -> numpy.ndarray:
        """Returns an embedding for each text: the mean of its token vectors, normalized to unit length."""
        tokens = self.tokenizer.encode_batch(texts)
        inputs = {
            "input_ids": numpy.array([text.ids for text in tokens]),
            "attention_mask": numpy.array([text.attention_mask for text in tokens]),
            "token_type_ids": numpy.array([text.type_ids for text in tokens]),
        }
        model_inputs = {node.name: inputs[node.name] for node in self.session.get_inputs()}
        token_vectors = self.session.run(None, model_inputs)[0]
        sums = (token_vectors * inputs["attention_mask"][:, :, None]).sum(axis=1)
        return sums / numpy.linalg.norm(sums, axis=1, keepdims=True)


@limpet.task
def index(ctx: limpet.Context, model: str, file: str) -> dict[str, int]:
    encoder = ctx.cached(model, lambda: Encoder(model))  # kept across runs
    text = (ctx.workspace / file).read_text(encoding="utf-8")  # left by an earlier step
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        raise limpet.Fatal(f"{file} has no text to search")
    batches = []
    for start in range(0, len(lines), BATCH_SIZE):
        ctx.progress(start, len(lines))
        batches.append(encoder.encode(lines[start : start + BATCH_SIZE]))
    ctx.state.update(lines=lines, vectors=numpy.concatenate(batches))  # kept for this run
    return {"lines": len(lines), "loads": Encoder.loads}


@limpet.task
def search(ctx: limpet.Context, model: str, query: str) -> dict[str, object]:
    encoder = ctx.cached(model, lambda: Encoder(model))
    scores = ctx.state["vectors"] @ encoder.encode([query])[0]
    return {"best": ctx.state["lines"][scores.argmax()], "score": round(float(scores.max()), 2)}


if __name__ == "__main__":
    limpet.serve()
