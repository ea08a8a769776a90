"""Give each section of `api.md` a page of docstrings, for the names in its table's last column.

So `api.md` reads well in the repository too, where no docstring can be drawn in.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_LAST_COLUMN = re.compile(r"(?m)[^|\n]*\|$")
_NAME = re.compile(r"`([\w.]+)`")
_NAV_TITLE = "API by task"


def _sections(config: MkDocsConfig) -> dict[str, tuple[str, list[str]]]:
    """For each page to be made, its title and its names."""
    text, pages = Path(config.docs_dir, "api.md").read_text(encoding="utf-8"), {}
    for section in text.split("\n## ")[1:]:
        title = section.partition("\n")[0]
        names = _NAME.findall(" ".join(_LAST_COLUMN.findall(section)))
        pages[f"api/{re.sub(r'[^a-z]+', '-', title.lower())}.md"] = title, names
    return pages


def _options() -> str:
    """An entry's options, which leave out private members and those in `helpers.txt`."""
    text = Path(__file__).with_name("helpers.txt").read_text(encoding="utf-8")
    helpers = "|".join(re.sub(r"#.*", "", text).split())
    return f'    options:\n      filters: ["!^_", "!^({helpers})$"]'


def on_config(config: MkDocsConfig) -> None:
    reference = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    reference.insert(reference.index("api.md") + 1, {_NAV_TITLE: list(_sections(config))})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, (title, names) in _sections(config).items():
        entries = "\n\n".join(f"::: jaxenkf.{name}\n{_options()}" for name in names)
        files.append(File.generated(config, path, content=f"# {title}\n\n{entries}\n"))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    return _LAST_COLUMN.sub(lambda cell: _NAME.sub(r"[`\1`][jaxenkf.\1]", cell[0]), markdown)
