"""What MkDocs needs beyond docs/: the pages at the repository's root, the API page, and the files that pages link to.

The pages are written to be read in the repository, so their links are turned into the site's here.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
ROOT_PAGES = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#]+")
LANGUAGES = {".py": "python", ".toml": "toml", ".sh": "bash", ".cff": "yaml"}


def on_config(config: MkDocsConfig) -> None:
    guides = next(section["Guides"] for section in config.nav if "Guides" in section)
    listed = re.findall(r"[\w-]+\.md", str(config.nav))
    guides += sorted(page.name for page in DOCS.glob("*.md") if page.name not in listed)


def on_files(files: Files, config: MkDocsConfig) -> None:
    linked: set[Path] = set()
    for path in [*DOCS.glob("*.md"), *(ROOT / name for name in ROOT_PAGES)]:
        name = ROOT_PAGES.get(path.name, path.name)
        if plain := files.get_file_from_path(name):
            files.remove(plain)
        files.append(File.generated(config, name, content=_with_site_links(path, linked)))
    for path in sorted(linked):
        listing = _listing(path)
        files.append(File.generated(config, _site_name(path), content=listing, inclusion=InclusionLevel.NOT_IN_NAV))
    files.append(File.generated(config, "api.md", content=_api(config.extra["api"])))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """GitHub wants a bar escaped even in a table's code, where Python-Markdown would show the backslash."""
    if page.file.src_uri.startswith("source/"):
        return markdown
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def _with_site_links(page: Path, linked: set[Path]) -> str:
    """The page's text. The files that need a listing are added to `linked`."""

    def renamed(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        if not target.is_file():
            raise PluginError(f"{page.name} links to {link[0]}, which is not a file")
        if _site_name(target).startswith("source/"):
            linked.add(target)
        return _site_name(target)

    return LINK.sub(renamed, page.read_text(encoding="utf-8"))


def _site_name(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix()
    return ROOT_PAGES.get(name, f"source/{name}.md")


def _listing(path: Path) -> str:
    head = f"---\nsearch:\n  exclude: true\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n"
    return f"{head}````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text(encoding='utf-8')}````\n"


def _api(groups: dict[str, dict[str, list[str]]]) -> str:
    stub = (ROOT / "eustace" / "__init__.pyi").read_text(encoding="utf-8")
    homes = {name: f"{module}.{name}" for module, name in re.findall(r"from (\S+) import (\w+)", stub)}
    unlisted = {name: [] for name in homes if not any(name in group for group in groups.values())}
    parts = ["# API reference", "Made from the docstrings. [Python](python.md) has examples, and says what is public."]
    for index, (title, group) in enumerate(groups.items()):
        parts.append(f"## {title}")
        for name, members in (group | unlisted if index == 0 else group).items():
            parts.append(f"::: {homes.get(name, name)}\n    options:\n      members: {members or False}")
    return "\n\n".join(parts)
