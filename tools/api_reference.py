#!/usr/bin/env python3
"""Generates docs/api.md from the CustomResourceDefinitions in crds/manifests, and prints it."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MANIFESTS = Path(__file__).resolve().parents[1] / "crds/manifests"
# These kinds come first, in this order. The rest follow alphabetically.
FIRST_KINDS = ["workflows", "workflowtemplates", "workerpools", "workers", "triggers"]

# Fields are sorted alphabetically, except that each key here follows its value, whose description it builds on.
SORT_AFTER = {"finally": "steps", "message": "reason", "keyCapacity": "keys", "runCapacity": "runs"}

HEADER = """\
# API reference

<!-- Generated from crds/manifests by `make generate`. To change it, edit the doc comments in crds/src. -->

All of Limpet's custom resources are namespaced and use the `apiVersion` `limpet.dev/v1alpha1`. Durations are strings
such as `500ms` or `1h30m`. Times are RFC 3339 timestamps such as `2027-01-01T02:00:00Z`.
"""

MAPPING_ENTRY = re.compile(r' *(?P<key>[^\s"]\S*|"\w+"):(?: (?P<value>.*))?')

Schema = dict[str, Any]


class YamlParser:
    """Parses the subset of block-style YAML that `limpet-operator write-crds` writes."""

    def __init__(self, text: str) -> None:
        # The unread lines in reverse order, so that the next line is the last item.
        self._lines = [line for line in reversed(text.splitlines()) if not line.startswith("#")]

    def parse(self) -> Any:
        value = self._parse_block()
        if self._lines:
            raise ValueError(f"cannot parse the line {self._lines[-1]!r}")
        return value

    def _next_indent(self) -> int:
        """Returns the indentation of the next line, or -1 at the end of the document."""
        return len(self._lines[-1]) - len(self._lines[-1].lstrip()) if self._lines else -1

    def _is_at_list_item(self) -> bool:
        return self._lines[-1].lstrip().startswith("- ")

    def _parse_block(self) -> Any:
        """Parses the list, mapping or scalar that starts on the next line."""
        indent = self._next_indent()
        if self._is_at_list_item():
            items = []
            while self._next_indent() == indent and self._is_at_list_item():
                self._lines[-1] = self._lines[-1].replace("-", " ", 1)
                items.append(self._parse_block())
            return items
        fields = {}
        while self._next_indent() == indent:
            entry = MAPPING_ENTRY.fullmatch(self._lines[-1])
            if entry is None:
                break
            self._lines.pop()
            key = entry["key"].strip('"')
            if entry["value"]:
                fields[key] = self._parse_scalar(entry["value"], indent)
            else:
                fields[key] = self._parse_block()
        if fields:
            return fields
        return self._parse_scalar(self._lines.pop().strip(), indent)

    def _parse_scalar(self, text: str, indent: int) -> Any:
        """Parses a scalar. The lines of a block scalar are consumed and joined into one line."""
        if text in (">-", ">", "|-", "|"):
            parts = []
            while self._lines and (self._next_indent() > indent or not self._lines[-1].strip()):
                parts.append(self._lines.pop())
            return " ".join(" ".join(parts).split())
        if text.startswith("'"):
            return text[1:-1].replace("''", "'")
        try:
            return json.loads(text)
        except ValueError:
            return text


def describe_type(schema: Schema) -> str:
    """Returns the text for a field's Type column."""
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"] if value)
    if "items" in schema:
        return f"list of {describe_type(schema['items'])}"
    if "additionalProperties" in schema:
        return f"map of {describe_type(schema['additionalProperties'])}"
    if schema.get("format") == "date-time":
        return "time"
    if "(ms|s|m|h|d)" in schema.get("pattern", ""):
        return "duration"
    if "maximum" in schema:
        return f"{schema['type']}, {schema.get('minimum', 0):,.0f} to {schema['maximum']:,.0f}"
    return str(schema.get("type", "any"))


def element_suffix(field: Schema) -> str:
    """Returns what follows a field's name in the path of its elements, if it is a list or a map."""
    if "items" in field:
        return "[]"
    if "additionalProperties" in field:
        return ".KEY"
    return ""


def to_markdown(text: str) -> str:
    """Escapes a description. Expressions and variables become code, or Markdown would read their $ as mathematics."""
    text = re.sub(r"(?<!`)\$(\{[^}]*\}|\w+)", r"`\g<0>`", " ".join(text.split()))
    return text.replace("|", r"\|").replace("*", r"\*")


class Reference:
    """Renders the reference. An object's fields are listed once, and later occurrences refer to that listing."""

    def __init__(self) -> None:
        # The kind and path where each set of properties was first listed, keyed by the properties as JSON.
        self._first_listings: dict[str, tuple[str, str]] = {}
        self._specs: dict[str, Schema] = {}

    def render_kind(self, definition: Schema) -> Iterator[str]:
        """Yields the Markdown blocks for one CustomResourceDefinition."""
        names = definition["spec"]["names"]
        root = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        short_names = "".join(f" Its short name is `{name}`." for name in names.get("shortNames", []))
        yield f"## {names['kind']}\n\n{to_markdown(root['description'])}{short_names}\n"
        for part, schema in root["properties"].items():
            yield f"### {names['kind']} {part}\n\n{to_markdown(schema['description'])}\n"
            cross_reference = self._render_cross_reference(schema)
            if cross_reference is not None:
                yield cross_reference
            else:
                yield self._render_table(names["kind"], schema)
        self._specs[names["kind"]] = root["properties"]["spec"]["properties"]

    def _render_cross_reference(self, schema: Schema) -> str | None:
        """Returns a sentence that refers to an earlier kind's spec, if that spec has all of this schema's fields."""
        for kind, fields in self._specs.items():
            if all(name in fields for name in schema["properties"]):
                missing = ", ".join(f"`{name}`" for name in fields if name not in schema["properties"])
                return f"It has the same fields as a [{kind}'s spec](#{kind.lower()}-spec), except {missing}.\n"
        return None

    def _render_table(self, kind: str, schema: Schema) -> str:
        rows = self._render_rows(kind, "", schema)
        return "\n".join(["| Field | Type | Description |", "|---|---|---|", *rows, ""])

    def _render_rows(self, kind: str, prefix: str, schema: Schema) -> Iterator[str]:
        """Yields a table row for each field, followed by rows for its nested fields unless they are already listed."""
        for name in sorted(schema["properties"], key=lambda name: (SORT_AFTER.get(name, name), name in SORT_AFTER)):
            field = schema["properties"][name]
            path = prefix + name
            inner = field.get("items") or field.get("additionalProperties") or field
            notes = ["**Required.**"] if name in schema.get("required", []) else []
            notes.append(to_markdown(field.get("description", "")))
            if "default" in field and "properties" not in field and "Defaults to" not in notes[-1]:
                notes.append(f"Default: `{json.dumps(field['default'])}`.")
            is_first_listing = False
            if "properties" in inner:
                first_kind, first_path = self._first_listings.setdefault(json.dumps(inner["properties"]), (kind, path))
                is_first_listing = (first_kind, first_path) == (kind, path)
                if not is_first_listing:
                    notes.append(f"It has the same fields as a {first_kind}'s `{first_path}`.")
            yield f"| `{path}` | {describe_type(field)} | {' '.join(notes)} |"
            if is_first_listing:
                yield from self._render_rows(kind, f"{path}{element_suffix(field)}.", inner)


def main() -> None:
    files = [MANIFESTS / f"{name}.yaml" for name in FIRST_KINDS]
    files += sorted(set(MANIFESTS.glob("*.yaml")) - set(files))
    definitions = [YamlParser(file.read_text(encoding="utf-8")).parse() for file in files]
    kinds = [definition["spec"]["names"]["kind"] for definition in definitions]
    reference = Reference()
    blocks = [HEADER, " · ".join(f"[{kind}](#{kind.lower()})" for kind in kinds) + "\n"]
    for definition in definitions:
        blocks.extend(reference.render_kind(definition))
    sys.stdout.buffer.write("\n".join(blocks).encode())


if __name__ == "__main__":
    main()
