"""An MkDocs hook that adds gallery/ to the site: a page and a notebook for each example, and an index of pictures.

Jupytext reads an example, nbclient runs it, and nbconvert writes its page. The index is examples/README.md.
``GALLERY="mri ct"`` runs only those examples, and ``GALLERY=none`` runs none. The others get pages without output.
"""

import io
import os
import re
from collections import ChainMap
from concurrent.futures import ThreadPoolExecutor

import nbformat
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File
from nbclient.exceptions import CellExecutionError
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import CoalesceStreamsPreprocessor
from notebooks import EXAMPLES, ROOT, Runner, read
from PIL import Image

ENTRY = re.compile(r"^- \[(?P<title>.+?)\]\((?P<name>\w+)\.py\): (?P<summary>.+(?:\n  .+)*)", re.MULTILINE)
log = get_plugin_logger("gallery")


def on_files(files, config):
    def add(path, content):
        files.append(File.generated(config, f"gallery/{path}", content=content))

    waiting, workers = iter(EXAMPLES), min(4, os.cpu_count() or 1)
    with ThreadPoolExecutor(workers) as pool:
        notebooks = ChainMap(*pool.map(_notebooks, [waiting] * workers))
    template, pictured = str(ROOT / "docs/hooks/page.md.j2"), set()
    exporter = MarkdownExporter(template_file=template, preprocessors=[CoalesceStreamsPreprocessor])
    for example, notebook in notebooks.items():
        name = example.stem
        page, resources = exporter.from_notebook_node(notebook, {"unique_key": name, "name": name})
        add(f"{name}.md", _page(page))
        add(f"{name}.ipynb", _download(notebook))
        add(example.name, example.read_bytes())
        for path, picture in resources["outputs"].items():
            add(path, picture)
        if resources["outputs"]:
            add(f"{name}.thumbnail.png", _thumbnail(next(iter(resources["outputs"].values()))))
            pictured.add(name)
    add("index.md", _index(pictured))
    return files


def on_page_markdown(markdown, **_):
    """A page links to an example's source, which works in the repository. On the site that leads to the gallery."""
    markdown = markdown.replace("../examples/README.md)", "gallery/index.md)")
    return re.sub(r"\.\./examples/(\w+)\.py\)", r"gallery/\1.md)", markdown)


def _notebooks(waiting):
    with Runner() as runner:
        return {example: _notebook(example, runner) for example in waiting}


def _notebook(example, runner):
    if example.stem not in os.environ.get("GALLERY", example.stem).split():
        return read(example)
    try:
        notebook, _ = runner.run(example)
    except CellExecutionError as error:
        raise PluginError(f"examples/{example.name} failed:\n{error}") from error
    log.info(f"{example.stem} ran in {notebook.metadata.seconds:.0f} s")
    return notebook


def _download(notebook):
    """The notebook without its links into the manual, which lead nowhere once it is downloaded."""
    cells = [
        cell | {"source": re.sub(r"\[([^]]+)\]\((?!http)[^)]+\)", r"\1", cell.source)}
        if cell.cell_type == "markdown"
        else cell
        for cell in notebook.cells
    ]
    metadata = {"kernelspec": notebook.metadata.kernelspec}
    return nbformat.writes(nbformat.from_dict(notebook | {"cells": cells, "metadata": metadata}))


def _thumbnail(picture):
    image = Image.open(io.BytesIO(picture))
    image.thumbnail((720, 480))
    image.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def _index(pictured):
    """The lists of examples/README.md, as the theme's cards."""

    def card(entry):
        title, name, summary = entry["title"], entry["name"], " ".join(entry["summary"].split())
        picture = f"![]({name}.thumbnail.png)" if name in pictured else ""
        return f"- [{picture}**{title}**]({name}.md) {summary}"

    text = ENTRY.sub(card, (ROOT / "examples/README.md").read_text("utf-8"))
    return _page(re.sub(r"(?m)(?:^- \[.*\n)+", r'<div class="grid cards gallery" markdown>\n\n\g<0>\n</div>\n', text))


def _page(text):
    """A wide page, whose links to the manual and to other examples lead to their pages. A download stays a file."""
    return "---\nhide: [toc]\n---\n" + re.sub(
        r"\]\((\w+)\.py\)(?!\{)", r"](\1.md)", text.replace("](../docs/", "](../")
    )
