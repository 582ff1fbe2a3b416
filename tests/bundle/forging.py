"""Ways to edit a bundle and cover the traces."""

import json
from pathlib import Path

from ivsw_cli.common.files import sha256
from tests.support import read_json

BUNDLE = Path("ivsw-results")


def edit(path, old, new):
    content = path.read_bytes()
    assert old.encode() in content
    path.write_bytes(content.replace(old.encode(), new.encode(), 1))


def change_manifest(**changes):
    """Rehash every output, as someone hiding an edit would."""
    manifest = read_json(BUNDLE / "manifest.json")
    manifest["outputs"] = {
        name: sha256((BUNDLE / name).read_bytes()) for name in manifest["outputs"] if (BUNDLE / name).exists()
    }
    (BUNDLE / "manifest.json").write_text(json.dumps(manifest | changes))


def change_results(change):
    results = read_json(BUNDLE / "results.json")
    (BUNDLE / "results.json").write_text(json.dumps(change(results) or results))
