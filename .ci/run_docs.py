"""Run the tutorial's commands, and the documented CI job's analysis step, in a new folder."""

import re
import subprocess
import sys
from pathlib import Path

import yaml

DOCS = Path(__file__).resolve().parent.parent / "docs"


def blocks(page: str, language: str) -> list[str]:
    found = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.M | re.S)
    if not found:
        sys.exit(f"{page} has no {language} block")
    return found


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    steps = yaml.safe_load(blocks("ci.md", "yaml")[0])["jobs"]["reanalysis"]["steps"]
    job = next(step["run"] for step in steps if step.get("name") == "Analyse")
    script = "\n".join([*blocks("tutorial.md", "sh"), job])
    subprocess.run(
        ["bash", "-euxc", script], cwd=folder, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
