import ast
import tomllib

from helpers import ROOT

# A part may import those of a lower level alone.
LEVELS = [
    ["errors"],
    ["limits"],
    ["lattices"],
    ["topology"],
    ["models", "samplers"],
    ["estimators"],
    ["workflows"],
    ["ncv_torch", "train", "estimate"],
    ["reproduce", "benchmarks"],
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}
SOURCES = [
    path
    for pattern in ("*.py", "[!.]*/*.py")
    for path in ROOT.glob(pattern)
    if path.parent.name not in ("tests", "runs")
]


def part_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                package, *rest = f"{getattr(node, 'module', alias.name)}.{alias.name}".split(".")
                if package == "ncv_torch":
                    yield rest[0] if rest[0] in LEVEL else package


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
    assert set(map(part_of, SOURCES)) - packed == {"reproduce", "benchmarks"}
