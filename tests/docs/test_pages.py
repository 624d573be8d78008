import re
import tomllib
from pathlib import Path

import pytest

import eustace
from eustace.analysis.config import Request

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_example_configuration_means_what_it_says():
    config = Request(tomllib.loads(blocks("configuration.md", "toml")[0]), {}).provisional
    assert config.daily["local"].sd_k.coefficients == {"polar": 0.8}
    assert config.sources["ecad"].offset_sd_k == config.sources["station"].offset_sd_k


@pytest.mark.parametrize(
    "path", sorted([*ROOT.glob("runs/configs/*.toml"), *ROOT.glob("meshes/*.toml")]), ids=lambda path: path.name
)
def test_ready_configurations_are_valid(path):
    assert Request(path, {}).resolve(365) != Request(None, {}).resolve(365)


def test_the_pages_on_the_code_name_files_that_exist():
    text = "".join((ROOT / page).read_text() for page in ("docs/architecture.md", "docs/method.md", "CONTRIBUTING.md"))
    names = set(re.findall(r"(?:`|\(\.\./)([a-z_/]+\.pyi?)[`)]", text))
    assert len(names) > 30
    assert not [name for name in names if not ((ROOT / "eustace" / name).exists() or (ROOT / name).exists())]


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_guide_to_regions_shows_the_ready_configuration():
    assert tomllib.loads(blocks("region.md", "toml")[0]) == tomllib.loads((ROOT / "meshes" / "europe.toml").read_text())


def test_there_is_one_version():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == eustace.__version__
    assert f"\nversion: {eustace.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {eustace.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
