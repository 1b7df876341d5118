"""Build the manual as a site in site/, with Zensical: python docs/build_site.py

The pages are written to be read in the repository. For the site, they are copied to build/manual/
together with the README, the notebook and the examples, and their links are adjusted. Afterwards
the equations become MathML, which browsers draw without a script.
"""

import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "build/manual"  # docs_dir in mkdocs.yml
SITE = ROOT / "site"


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def notebook_as_markdown():
    cells = json.loads(read("examples/tutorial.ipynb"))["cells"]
    parts = [("".join(cell["source"]), cell["cell_type"] == "code") for cell in cells]
    return "\n\n".join(f"```python\n{text}\n```" if is_code else text for text, is_code in parts)


def with_site_links(markdown):
    """Links to examples lead to their pages. The tests are not on the site, so those are text."""
    markdown = markdown.replace("](../examples/tutorial.ipynb)", "](tutorial.md)")
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)
    return re.sub(r"\[[^\]]+\]\(\.\./(tests/[^)]+)\)", r"`\1`", markdown)


def collect_pages():
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (PAGES / "examples").mkdir()
    pages = {path.name: read(path) for path in PAGES.glob("*.md")}
    readme = read("README.md").replace("](docs/", "](")
    pages["index.md"] = readme.replace("](examples/", "](../examples/")
    pages["tutorial.md"] = notebook_as_markdown().replace("](../docs/", "](")
    for path in (ROOT / "examples").glob("*.py"):
        pages[f"examples/{path.stem}.md"] = f"# {path.name}\n\n```python\n{read(path)}```\n"
    for name, markdown in pages.items():
        (PAGES / name).write_text(with_site_links(markdown), encoding="utf-8")


def as_mathml(equation):
    is_block = equation[1] == "div"
    math = convert(html.unescape(equation[2]), display="block" if is_block else "inline")
    math = re.sub("<mo[^>]*>(&#x0?2016;)", r'<mo stretchy="false">\1', math)  # a norm's bars
    return f'<div class="equation">{math}</div>' if is_block else math


def render_equations():
    equation = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
    for path in SITE.rglob("*.html"):
        path.write_text(equation.sub(as_mathml, read(path)), encoding="utf-8")


if __name__ == "__main__":
    collect_pages()
    command = [sys.executable, "-m", "zensical", "build", "--strict", "--clean"]
    subprocess.run(command, cwd=ROOT, check=True)
    render_equations()
