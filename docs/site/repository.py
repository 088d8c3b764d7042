"""A MkDocs hook: the files of the repository that pages link to become part of the site.

So one link serves a reader of the Markdown and a reader of the site. A link to no file is left as it is, for
the strict build to fail on.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

_LINK = re.compile(r"(?<=\]\()[^)#\s]+")
_LISTED = {".py": "python", ".toml": "toml", ".xml": "xml"}  # shown as a page, where a browser would download
# Tables of results and whole programs would bury the manual's own answers.
_UNSEARCHED = "---\nsearch: {exclude: true}\n---\n"


def on_files(files: Files, config: MkDocsConfig) -> None:
    root = Path(config.docs_dir).parent
    waiting = [f"docs/{page.src_uri}" for page in files.documentation_pages()]

    def add(path: str) -> File:
        file = File.generated(config, _place(path), content=_content(root, path))
        file.inclusion = InclusionLevel.NOT_IN_NAV
        files.append(file)
        if path.endswith(".md"):
            waiting.append(path)
        return file

    def on_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if path.startswith(("/", "../")) or not (root / path).is_file():
            return link[0]
        target = files.get_file_from_path(_place(path)) or add(path)
        return posixpath.relpath(target.src_uri, posixpath.dirname(page.src_uri))

    while waiting:
        source = waiting.pop()
        page = files.src_uris[_place(source)]
        page.content_string = _LINK.sub(on_site, page.content_string)


def _place(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"repository/{path}.md" if Path(path).suffix in _LISTED else f"repository/{path}"


def _content(root: Path, path: str) -> str | bytes:
    file = root / path
    if language := _LISTED.get(file.suffix):
        return f"{_UNSEARCHED}# `{path}`\n\n````{language}\n{file.read_text('utf-8')}````\n"
    return _UNSEARCHED + file.read_text("utf-8") if file.suffix == ".md" else file.read_bytes()
