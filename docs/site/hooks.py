"""MkDocs hooks. The README is the first page, and formulas become MathML, which browsers typeset offline."""

import html
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(ROOT / "CITATION.cff")))
    return files


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def typeset(formula: re.Match[str]) -> str:
        mathml = convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
            log.warning("%s: cannot typeset %s", page.file.src_uri, ", ".join(unknown))
        return mathml

    if "$$" in re.sub(r"<code.*?</code>", "", content, flags=re.DOTALL):
        log.warning("%s: a formula between $$ needs an empty line before and after it", page.file.src_uri)
    return FORMULA.sub(typeset, content)
