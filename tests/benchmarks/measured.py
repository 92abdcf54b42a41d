"""Format the benchmarks' tables, and store them where the book includes them."""

from pathlib import Path

MEASURED = Path(__file__).parents[2] / "book" / "_measured"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def report(name, text, write=True):
    print(text, flush=True)
    if write:
        (MEASURED / f"{name}.md").write_text(text, encoding="utf-8")
