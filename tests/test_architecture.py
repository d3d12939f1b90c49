"""Imports point only towards the top of this list."""

import ast

from conftest import ROOT

LAYERS = [
    {"errors", "files", "compiling", "limits"},
    {"linalg"},
    {"geometry"},
    {"problem"},
    {"networks"},
    {"sampling"},
    {"training"},
    {"solver"},
    {"config"},
    {"runs"},
    {"report"},
    {"solution"},
    {"api", "__init__"},
    {"cli", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer} | {"__version__": 0}
CONFINED = {
    "hydra": {"cli"},
    "omegaconf": {"cli", "config"},
    "matplotlib": {"report"},
    "rich": {"report"},
}


def imports():
    for path in (ROOT / "fipinn_jax").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                yield from ((part, [*node.module.split("."), alias.name]) for alias in node.names)


def test_data_flows_one_way():
    own = {(part, name[1]) for part, name in imports() if name[0] == "fipinn_jax"}
    assert ("solver", "training") in own
    assert [pair for pair in own if RANK[pair[1]] > RANK[pair[0]]] == []
    assert ("runs", "report") not in own
    assert not own & {("sampling", "networks"), ("sampling", "problem"), ("solver", "files")}


def test_the_edge_libraries_stay_at_the_edge():
    assert [
        (part, name) for part, name in imports() if part not in CONFINED.get(name[0], {part})
    ] == []
