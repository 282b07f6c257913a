"""Links from the manual to functions, as in `[text](../../scfjax/mixers/auto/fit.py#Fit.step)`.

In a clone such a link opens the file. On the site it leads to a page that shows the function, and
the build fails if there is none of that name.
"""

import ast
import re
import textwrap
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parent
LINK = re.compile(r"\]\(\.\./\.\./(scfjax/[\w/]+\.py)#([\w.]+)\)")


def anchor(path, name):
    return re.sub(r"\W", "-", f"{path}-{name}")


def source_of(path, name):
    text = (ROOT / path).read_text(encoding="utf-8")
    node = ast.parse(text)
    for part in name.split("."):
        node = {getattr(child, "name", None): child for child in node.body}.get(part)
        if node is None:
            raise LookupError(f"The manual links to `{name}`, which is not in {path}.")
    return textwrap.dedent(ast.get_source_segment(text, node, padded=True))


def on_files(files, config):
    pages = files.documentation_pages()
    links = sorted({link for page in pages for link in LINK.findall(page.content_string)})
    sections = [
        f"## `{name}` {{#{anchor(path, name)}}}\n\n`{path}`\n\n"
        f"```python\n{source_of(path, name)}\n```"
        for path, name in links
    ]
    content = "\n\n".join(["# The functions behind the equations", *sections])
    hidden = InclusionLevel.NOT_IN_NAV
    files.append(File.generated(config, "methods/source.md", content=content, inclusion=hidden))
    return files


def on_page_markdown(markdown, **_):
    return LINK.sub(lambda link: f"](source.md#{anchor(*link.groups())})", markdown)
