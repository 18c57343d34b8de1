#!/usr/bin/env python3
"""Write a directory as a one-layer container image, in the layout of `docker save`.

The archive loads with `ctr images import` or `docker load`. The same files, modes and options
always give the same bytes: timestamps and owners are omitted. Prints the image's name.
"""

import argparse
import hashlib
import io
import json
import os
import platform
import re
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
IMAGE_NAME_PATTERN = re.compile(r"[a-z0-9][a-z0-9._:/-]*:\w[\w.-]*", re.ASCII)


def parse_image_name(text: str) -> str:
    if not IMAGE_NAME_PATTERN.fullmatch(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a lower-case REPOSITORY and a :TAG")
    return text


def parse_env_variable(text: str) -> str:
    if text.find("=") < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return text


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="the image's root file system")
    parser.add_argument("archive", type=Path, help="the file to write")
    parser.add_argument("--name", type=parse_image_name, required=True, help="REPOSITORY:TAG")
    parser.add_argument("--append-hash", action="store_true", help="append a hash of the image to the tag")
    parser.add_argument("--entrypoint", action="append", default=[], help="one word of the entrypoint; can be repeated")
    parser.add_argument("--user", default="", help="UID or UID:GID (default: root)")
    parser.add_argument(
        "--env", type=parse_env_variable, action="append", default=[], help="NAME=VALUE; can be repeated"
    )
    arguments = parser.parse_args()
    if not arguments.directory.is_dir():
        parser.error(f"{arguments.directory} is not a directory")
    return arguments


def strip_host_metadata(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    """Clear the entry's timestamp and owner, so that the layer is reproducible."""
    entry.mtime = entry.uid = entry.gid = 0
    entry.uname = entry.gname = ""
    return entry


def write_layer(directory: Path, layer: IO[bytes]) -> str:
    """Write the directory's contents as a tar, and return its SHA-256."""
    with tarfile.open(fileobj=layer, mode="w") as tar:
        for path in sorted(directory.iterdir()):
            tar.add(path, path.name, filter=strip_host_metadata)  # Recurses in sorted order.
    layer.seek(0)
    digest = hashlib.sha256()
    while block := layer.read(1 << 20):
        digest.update(block)
    return digest.hexdigest()


def image_config(layer_digest: str, entrypoint: list[str], user: str, env: list[str]) -> bytes:
    config = {
        "architecture": ARCHITECTURES.get(platform.machine(), platform.machine()),
        "os": "linux",
        "created": "1970-01-01T00:00:00Z",
        "config": {"Entrypoint": entrypoint, "User": user, "Env": env},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{layer_digest}"]},
    }
    return json.dumps(config).encode()


def write_archive(archive: Path, members: Mapping[str, IO[bytes]]) -> None:
    """Write the archive atomically, through a temporary file, so that no reader sees a partial archive."""
    partial = archive.with_name(f"{archive.name}.{os.getpid()}.partial")
    try:
        with tarfile.open(partial, "w") as tar:
            for name, content in members.items():
                entry = tarfile.TarInfo(name)
                entry.size = content.seek(0, os.SEEK_END)
                content.seek(0)
                tar.addfile(entry, content)
        partial.replace(archive)
    finally:
        partial.unlink(missing_ok=True)


def main() -> None:
    arguments = parse_arguments()
    with tempfile.TemporaryFile() as layer:
        layer_digest = write_layer(arguments.directory, layer)
        config = image_config(layer_digest, arguments.entrypoint, arguments.user, arguments.env)
        image_id = hashlib.sha256(config).hexdigest()
        name = f"{arguments.name}-{image_id[:12]}" if arguments.append_hash else arguments.name

        config_file = f"{image_id}.json"
        layer_file = f"{layer_digest}.tar"
        manifest = [{"Config": config_file, "RepoTags": [name], "Layers": [layer_file]}]
        members: dict[str, IO[bytes]] = {
            "manifest.json": io.BytesIO(json.dumps(manifest).encode()),
            config_file: io.BytesIO(config),
            layer_file: layer,
        }
        write_archive(arguments.archive, members)
    print(name)


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"error: {error}")
