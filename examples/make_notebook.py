"""Write and execute tutorial.ipynb from docs/tutorial.md, and save its pictures for that page.

It needs `pip install nbclient ipykernel`.
"""

import base64
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
PICTURE = r"!\[.*\]\((.*)\)\n"


def main() -> None:
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    notebook = nbformat.v4.new_notebook()
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3", "language": "python"}
    for place, part in enumerate(re.split(r"^```python\n(.*?)^```\n", page, flags=re.MULTILINE | re.DOTALL)):
        if place % 2:
            notebook.cells.append(nbformat.v4.new_code_cell(part.rstrip(), id=f"cell-{place}"))
        elif text := re.sub(PICTURE, "", part).replace("](", "](../docs/").strip():
            notebook.cells.append(nbformat.v4.new_markdown_cell(text, id=f"cell-{place}"))
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    nbformat.write(notebook, HERE / "tutorial.ipynb")
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = [data["image/png"] for data in outputs if "image/png" in data]
    for name, picture in zip(re.findall(PICTURE, page), pictures, strict=True):
        (DOCS / name).write_bytes(base64.b64decode(picture))


if __name__ == "__main__":
    main()
