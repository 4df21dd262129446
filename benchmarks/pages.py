"""Writing results into the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs" / "images"


def markdown_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_section(name, text):
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->``, and print it."""
    print(text, flush=True)
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    path = ROOT / "docs" / "benchmarks.md"
    new, count = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text(encoding="utf-8"))
    if count != 1:
        raise SystemExit(f"{path} has no section marked <!-- {name} -->.")
    path.write_text(new, encoding="utf-8")
