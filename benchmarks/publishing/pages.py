"""Stored tables in Markdown, each between `<!-- results: script/table -->` and `<!-- end -->`.

The header that stands there chooses the columns. Its first heading is that of the rows' labels.
"""

import re
from collections import defaultdict

from . import stored
from .headlines import HEADLINES

PAGES = [stored.ROOT / "README.md"]
PAGES += [stored.ROOT / "docs" / f"{name}.md" for name in ("benchmarks", "papers", "suites")]
PLACE = re.compile(r"<!-- results: (\w+)/([^\n]+) -->\s+\| ([^\n]+) \|\n.*?<!-- end -->", re.S)


def line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def describe(run):
    cores = "one core" if run["cores"] == 1 else f"{run['cores']} cores"
    text = f"{run['date'][:10]}, commit {run['commit']}, {cores} of {run['processor']}"
    return f"{text}, JAX {run['versions']['jax']}" + " (worst case)" * run.get("worst_case", False)


def provenance(labelled, results):
    """The run that most rows are from, and then any other with its rows."""
    labels = defaultdict(list)
    for label, row in labelled.items():
        labels[describe(results["runs"][row["run"]])].append(label)
    main, *others = sorted(labels, key=lambda run: -len(labels[run]))
    return ". ".join([main, *(f"Rows {' and '.join(labels[run])}: {run}" for run in others)])


def fill(place):
    script, table, header = place[1], place[2], place[3].split(" | ")
    if script == "headlines":
        rows, caption = HEADLINES[table](), []
    else:
        results = stored.load(script)
        labelled = stored.by_label(results["tables"][table])
        rows = [[label, *(row[x] for x in header[1:])] for label, row in labelled.items()]
        rows = [row for row in rows if any(cell != "" for cell in row[1:])]
        caption = [f"<small>`benchmarks/{script}.py`: {provenance(labelled, results)}.</small>"]
    lines = "\n".join(map(line, [header, ["---"] * len(header), *rows]))
    return "\n\n".join([f"<!-- results: {script}/{table} -->", lines, *caption, "<!-- end -->"])


def render(text):
    return PLACE.sub(fill, text)


def write_pages():
    for page in PAGES:
        page.write_text(render(page.read_text("utf-8")), "utf-8")
