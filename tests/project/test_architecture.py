"""Data flows one way, and the numerical core stands alone."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

CORE = {"numerics", "trial", "errors", "progress", "numpy", "scipy"}
SHARED = {"errors", "limits", "progress", "text", "files", "version", "resources", "codes", "trial", "account"}
SPEC = {"spec", "fields", "documents", "pydantic", "yaml"}
ALLOWED = {
    "numerics": CORE | {"threadpoolctl"},
    "scsm": CORE,
    "survival": CORE,
    "ingest": SHARED | SPEC | {"numpy", "polars", "pyreadstat", "openpyxl"},
    "analysis": SHARED | SPEC | CORE | {"scsm", "survival", "result", "polars"},
    "simulation": SHARED | SPEC | CORE | {"scsm", "survival", "analysis", "polars", "distributed"},
    "output": SHARED
    | SPEC
    | {"result", "simulation", "numerics", "numpy", "polars", "typing_extensions"}
    | {"rich", "matplotlib", "PIL", "jinja2", "filelock"},
    "verification": SHARED | SPEC | {"ingest", "analysis", "output"},
}


def imports(path):
    """The packages that a file imports: ours by their name inside ivsw_cli, and no standard ones."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.split(".")[0] not in sys.stdlib_module_names:
                    yield name.removeprefix("ivsw_cli.").split(".")[0]


@pytest.mark.parametrize("layer", ALLOWED)
def test_each_layer_keeps_to_its_imports(layer):
    used = {name for path in (ROOT / "ivsw_cli" / layer).rglob("*.py") for name in imports(path)}
    assert used
    assert used - {layer} <= ALLOWED[layer]


def test_the_top_level_modules_import_no_layer():
    for path in (ROOT / "ivsw_cli").glob("[a-z]*.py"):
        assert not set(imports(path)) & {*ALLOWED, "cli", "typer"}, path.name


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["estimate", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "ivsw_cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported and "ivsw" in done.stdout
    assert not imported & {"polars", "scipy", "matplotlib", "numpy"}
