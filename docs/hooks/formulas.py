"""Turn `$...$` into MathML as the site is built, so that a reader needs no script or network."""

import html
import importlib.resources
import re

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_MARKED = re.compile(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>')
_BARE_LETTER = re.compile(r"(\\math[a-z]+) (\w)")  # only in braces does it get its own shape
_BAR = re.compile("<mo>(&#x02016;|&#x0007C;)")  # a browser would stretch only one of a pair
_log = get_plugin_logger("formulas")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """A browser sets MathML well only in a font made for it, which many systems lack."""
    font = importlib.resources.files("ziamath.fonts") / "STIXTwoMath-Regular.ttf"
    files.append(File.generated(config, "fonts/math.ttf", content=font.read_bytes()))
    return files


def on_page_content(content: str, page: Page, **_: object) -> str:
    def render(match: re.Match[str]) -> str:
        source = _BARE_LETTER.sub(r"\1{\2}", html.unescape(match[2]))
        formula = convert(source, display="block" if match[1] == "div" else "inline")
        formula = _BAR.sub(r'<mo stretchy="false">\1', formula)
        if unknown := re.findall(r"\\[A-Za-z]+", formula):
            _log.warning("%s: %s is not known, in $%s$", page.file.src_uri, unknown[0], source)
        return f'<{match[1]} class="formula">{formula}</{match[1]}>'

    return _MARKED.sub(render, content)
