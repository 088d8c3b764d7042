"""A MkDocs hook: each command's flags come from its parser, and a page that a docstring names is a link."""

import argparse
import html
import importlib
import re
from typing import Any

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import Files
from mkdocs.structure.pages import Page


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri != "reference/commands.md":
        return markdown
    return re.sub(r"^## (\w+)$", lambda heading: _command(heading[1]), markdown, flags=re.MULTILINE)


def on_page_content(content: str, page: Page, files: Files, **_: Any) -> str:
    def link(named: re.Match[str]) -> str:
        target = files.get_file_from_path(named[1])
        if target is None:
            raise PluginError(f"a docstring in {page.file.src_uri} names {named[0]}, which is no page")
        return f'<a href="{target.url_relative_to(page.file)}">{named[0]}</a>'

    in_reference = page.file.src_uri.startswith("reference/")
    return re.sub(r"docs/([\w-]+\.md)", link, content) if in_reference else content


def _command(name: str) -> str:
    module = importlib.import_module(f"benchmark.commands.{name}")
    parser = argparse.ArgumentParser(add_help=False)
    module.add_arguments(parser)
    rows = "".join(map(_row, parser._actions))  # noqa: SLF001 (argparse has no public list)
    return f"## {name}\n\n{module.__doc__}\n\n" + (f"<table>{rows}</table>" if rows else "")


def _row(action: argparse.Action) -> str:
    choices = action.choices and "|".join(action.choices)
    value = "" if action.nargs == 0 else str(action.metavar or choices or action.dest.upper())
    flag = f"{', '.join(action.option_strings)} {value}".strip()
    meaning = (action.help or "") % vars(action)
    return f"<tr><td><code>{html.escape(flag)}</code></td><td>{html.escape(meaning)}</td></tr>"
