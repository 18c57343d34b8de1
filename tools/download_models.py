"""Downloads the models that the tests use into Hugging Face's cache, and prints where that cache is."""

import sys

from huggingface_hub import constants, hf_hub_download, try_to_load_from_cache

# Only the listed files are downloaded, because a repository holds the same weights in several formats.
TRANSFORMER_FILES = ["config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json"]
MODELS = {
    "Xenova/all-MiniLM-L6-v2": ["onnx/model.onnx", "tokenizer.json"],
    "sentence-transformers/all-MiniLM-L6-v2": TRANSFORMER_FILES,
    "openai/whisper-tiny": [
        *TRANSFORMER_FILES,
        "generation_config.json",
        "preprocessor_config.json",
        "normalizer.json",
    ],
    "HuggingFaceTB/SmolLM2-135M-Instruct": [*TRANSFORMER_FILES, "generation_config.json"],
}

for model, files in MODELS.items():
    missing = [file for file in files if not isinstance(try_to_load_from_cache(model, file), str)]
    if missing:
        print(f"downloading {model}", file=sys.stderr)
    for file in missing:
        hf_hub_download(model, file)
print(constants.HF_HUB_CACHE)
