#!/usr/bin/env python3
"""Fails if the modules of a Rust crate import each other in a cycle.

A module and its own children may import from each other. Siblings, each taken with all its descendants, may not form a
cycle. An item that is re-exported counts for the module that defines it. Test code is not checked.

Usage: tools/import_cycles.py [ROOT]
"""

from __future__ import annotations

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# The names that lead from the crate's root to a module or an item.
ItemPath = tuple[str, ...]

USE = re.compile(r"^\s*(?:pub\S*\s+)?use\s+([\w\s:,*{}]+);", re.MULTILINE)
INLINE_PATH = re.compile(r"\b(?:crate|super|self)(?:::\w+)+")
DEFINITION = r"\b(?:struct|enum|trait|type|fn|const|static|macro_rules!)\s+{}\b"


def read_code(file: Path) -> str:
    """Returns a file's source without comments and without its inline test module."""
    code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text(encoding="utf-8"))[0]
    return re.sub(r"(?m)^\s*//.*", "", code)


def expand(tree: str) -> Iterator[ItemPath]:
    """Yields each path of a `use` tree, so that `a::{b, c}` gives `a::b` and `a::c`."""
    tree = re.sub(r"\s+as\s+\w+|\s", "", tree)
    innermost_group = re.compile(r"([\w:]*)\{([^{}]*)\}")
    while innermost_group.search(tree):
        tree = innermost_group.sub(
            lambda group: ",".join(group[1] + leaf for leaf in group[2].split(",") if leaf), tree
        )
    for path in filter(None, tree.split(",")):
        yield tuple(path.removesuffix("::self").split("::"))


class Crate:
    """The modules of one `src` directory."""

    def __init__(self, source: Path) -> None:
        self.code: dict[ItemPath, str] = defaultdict(str)
        for file in sorted(source.rglob("*.rs")):
            names = file.relative_to(source).with_suffix("").parts
            if "tests" not in names:
                module = names[:-1] if names[-1] in ("mod", "lib", "main") else names
                self.code[module] += read_code(file)

    def imports(self, module: ItemPath) -> Iterator[ItemPath]:
        """Yields the paths within this crate that a module names, each from the crate's root."""
        code = self.code[module]
        paths = [path for tree in USE.findall(code) for path in expand(tree)]
        paths += [tuple(path.split("::")) for path in INLINE_PATH.findall(USE.sub("", code))]
        for path in paths:
            parents = path.count("super")
            if path[0] == "crate":
                yield path[1:]
            elif path[0] == "self":
                yield module + path[1:]
            elif parents:
                yield module[:-parents] + path[parents:]
            elif (*module, path[0]) in self.code:
                yield module + path

    def defining_module(self, path: ItemPath) -> ItemPath:
        """Returns the module that defines the item at `path`, following re-exports."""
        if path in self.code:
            return path
        module, name = path[:-1], path[-1]
        if module not in self.code:
            return self.defining_module(module)
        for imported in self.imports(module):
            source = imported[:-1]
            is_in_glob = imported[-1] == "*" and re.search(DEFINITION.format(name), self.code.get(source, ""))
            if (imported[-1] == name or is_in_glob) and source in self.code and source != module:
                return self.defining_module((*source, name))
        return module

    def find_cycle(self) -> list[ItemPath] | None:
        """Returns sibling modules that import each other in a cycle, if there are any."""
        graph: dict[ItemPath, set[ItemPath]] = defaultdict(set)
        for module in list(self.code):
            for path in self.imports(module):
                target = self.defining_module(path)
                for depth, (own_name, other_name) in enumerate(zip(module, target), start=1):
                    if own_name != other_name:
                        graph[target[:depth]].add(module[:depth])
                        break
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            return list(error.args[1])
        return None


def main() -> int:
    root = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parent.parent
    members = re.search(r"members = \[(.*?)\]", (root / "Cargo.toml").read_text(encoding="utf-8"), re.DOTALL)
    if members is None:
        sys.exit("error: Cargo.toml lists no workspace members")
    status = 0
    for member in re.findall(r'"(.+?)"', members[1]):
        if cycle := Crate(root / member / "src").find_cycle():
            print(f"error: import cycle in {member}: {' -> '.join('::'.join(module) for module in cycle)}")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
