"""MkDocs hooks: the README as the first page, the reference, and files that pages link to."""

import importlib
import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MODULES = ("pgem", "pgem.online", "pgem.polya_gamma", "pgem.plot", "pgem.sklearn")
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    readme = re.sub(r"\]\((?!http|docs/)", "](../", readme).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    texts = [page.content_string for page in files.documentation_pages()]
    for path in {path for text in texts for path in OUTSIDE.findall(text)}:
        files.append(File.generated(config, f"source/{path}", abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference.md":
        for module in map(importlib.import_module, MODULES):
            names = [n for n in module.__all__ if not inspect.ismodule(getattr(module, n))]
            markdown += "".join(f"\n\n::: {module.__name__}.{name}" for name in names)
    return OUTSIDE.sub(r"](source/\1)", markdown)
