import ast
import re
import tomllib

from helpers import ROOT

# A part may import those of a lower level alone.
LEVELS = [
    ["errors"],
    ["limits"],
    ["magnets", "runtime"],
    ["readers", "samplers"],
    ["models"],
    ["analysis", "storage"],
    ["estimators", "reports"],
    ["methods", "training"],
    ["fitting", "sequences"],
    ["commands"],
    ["ncv_torch", "train", "estimate", "tools"],
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}
SOURCES = [
    path
    for pattern in ("*.py", "[!.]*/**/*.py")
    for path in ROOT.glob(pattern)
    if path.relative_to(ROOT).parts[0] not in ("tests", "runs", "examples")
]


def part_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def imports(path):
    """Each imported name in full. The project's own start with a dot."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = ["", *path.relative_to(ROOT).parts[: -node.level]] if node.level else []
            module = [node.module] if node.module else []
            yield from (".".join([*above, *module, alias.name]) for alias in node.names)


def imported_parts(path):
    return [name.split(".")[1] for name in imports(path) if name.startswith(".")]


def test_the_source_uses_no_private_name_of_pytorch():
    assert len(SOURCES) > 50
    for path in SOURCES:
        used = [*imports(path), *re.findall(r"\btorch(?:\.\w+)+", path.read_text())]
        assert not [x for x in used if x.startswith("torch.") and re.search(r"\._[^_]", x)], path


def test_only_the_commands_see_flags():
    readers = {part_of(x) for x in SOURCES if any(".settings." in name for name in imports(x))}
    assert readers == {"commands", "ncv_torch", "tools"}  # which lists the ablations


def test_imports_go_one_way():
    edges = {(part_of(path), other) for path in SOURCES for other in imported_parts(path)}
    assert ("estimators", "samplers") in edges
    assert not {
        (part, other) for part, other in edges if part != other and LEVEL[other] >= LEVEL[part]
    }


def test_the_wheel_holds_every_part_of_the_product():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"][
        "targets"
    ]["wheel"]
    packed = {name.removesuffix(".py") for name in wheel["force-include"]}
    assert set(map(part_of, SOURCES)) - packed == {"tools"}
