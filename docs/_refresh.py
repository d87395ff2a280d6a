"""Run the tutorials, and rewrite the output that follows each block of code, and the figures."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
CODE_AND_OUTPUT = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)


def refresh(page):
    namespace = {"__name__": "__main__"}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], page.name, "exec"), namespace)
        output = printed.getvalue()
        return match[1] + (f"\n```text\n{output}```\n" if output else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = CODE_AND_OUTPUT.sub(run, page.read_text(encoding="utf-8"))
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / "images")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in sorted(DOCS.glob("tutorial-*.md")):
        refresh(page)
