"""Make a page of each notebook, from the outputs that it was saved with.

Pages and notebooks link to each other as they lie in the repository. On the site the notebooks lie
inside the manual, so those links are rewritten.
"""

import base64
import html
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def _output(output: nbformat.NotebookNode, stem: str, images: dict[str, bytes]) -> str:
    data = output.get("data", {"text/plain": output.get("text", "")})
    if "image/png" in data:
        name = f"{stem}-{len(images) + 1}.png"
        images[name] = base64.b64decode(data["image/png"])
        return f"![The figure that the code above draws]({name})"
    if "text/html" in data and "xr-wrap" not in data["text/html"]:  # xarray's needs its own styles
        shown = re.sub(r"(?s)<style.*?</style>|(?<=<table)[^>]+", "", data["text/html"])
    else:
        shown = f"<pre>{html.escape(_TERMINAL_CODE.sub('', data.get('text/plain', '')))}</pre>"
    return f'<div class="output">{shown}</div>'


def _blocks(path: Path, images: dict[str, bytes]) -> Iterator[str]:
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "markdown":
            pages = cell.source.replace("](../docs/", "](../")
            yield re.sub(r"(\]\([\w-]+)\.ipynb", r"\1.md", pages)
        else:
            yield f"```python\n{cell.source}\n```"
            yield from (_output(output, path.stem, images) for output in cell.get("outputs", []))
    yield f"[Download this notebook]({path.name}){{ download }}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(Path(config.docs_dir).parent.glob("notebooks/*.ipynb")):
        images: dict[str, bytes] = {}
        page = "\n\n".join(_blocks(path, images))
        for name, content in {
            f"{path.stem}.md": page,
            path.name: path.read_bytes(),
            **images,
        }.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
