"""Downloads an embedding model ahead of time, with a progress bar, and prints the directory that holds it."""

import sys
from pathlib import Path

from huggingface_hub import constants, get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache


def fetch(model: str, name: str) -> Path:
    """Returns the path of one of the model's files, downloading it if it is not cached."""
    cached = try_to_load_from_cache(model, name)
    if isinstance(cached, str):
        return Path(cached)
    try:
        # Make a single request first to fail fast, because the download itself retries for half a minute.
        get_hf_file_metadata(hf_hub_url(model, name), timeout=constants.HF_HUB_ETAG_TIMEOUT)
        return Path(hf_hub_download(model, name))
    except Exception as error:  # the type depends on the version of huggingface_hub and its HTTP client
        reason = str(error.__cause__ or error).partition("\n")[0]
        sys.exit(f"Could not download {model} from {constants.ENDPOINT}: {reason}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: download.py MODEL")
    fetch(sys.argv[1], "onnx/model.onnx")
    print(fetch(sys.argv[1], "tokenizer.json").parent)
