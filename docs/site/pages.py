"""What MkDocs adds to the manual: the README as its front page, and the API from the docstrings."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import odhaq_jax as oj

README = Path(__file__).parents[2] / "README.md"


class FencedExamples(griffe.Extension):
    """Markdown would take the prompts of an example for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)


def on_files(files, config):
    entries = [f"::: {getattr(oj, name).__module__}.{name}" for name in oj.__all__]
    files.append(File.generated(config, "api.md", content="\n\n".join(["# API", *entries])))
    files.append(File.generated(config, "index.md", content=README.read_text().replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **_):
    """A link to the rest of the repository leads nowhere on the site, so only its text stays."""
    return re.sub(r"\[([^]]*)\]\((?:\.\./|notebooks|examples)[^)]*\)", r"\1", markdown)
