"""MkDocs hooks: the README is the home page, its table orders the pages, and `__all__` fills the API page."""

import ast
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_config(config: Any) -> None:
    manual = _readme().partition("\n## Manual\n")[2]
    pages = [*re.findall(r"\]\(([\w-]+\.md)\)", manual), *sorted(p.name for p in ROOT.glob("docs/*.md"))]
    config.nav = [{"Home": "index.md"}, *dict.fromkeys(pages)]


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", content=_readme()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    return markdown + "".join(f"\n::: jaxqueue.{name}\n" for name in _public_names())


def _readme() -> str:
    """With its links as seen from inside docs/."""
    return (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")


def _public_names() -> list[str]:
    """`jaxqueue.__all__`, read from the source so that the site builds without JAX."""
    source = ast.parse((ROOT / "jaxqueue" / "__init__.py").read_text(encoding="utf-8"))
    assignments = (node for node in source.body if isinstance(node, ast.Assign))
    return next(ast.literal_eval(x.value) for x in assignments if ast.unparse(x.targets[0]) == "__all__")
