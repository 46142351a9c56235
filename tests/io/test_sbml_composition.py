"""Models made of submodels, and the files that they may draw on."""

import pytest

import pdmpjax as pj
from tests import sbml_text as s
from tests.support import KEY

COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
DECAY = s.document(s.species("X", 10), s.reaction("decay", {"X": 1}, {}, "X / 2"))


def submodels(of, count):
    parts = (
        s.tag("comp:submodel", **{"comp:id": f"s{i}", "comp:modelRef": of}) for i in range(count)
    )
    return s.tag("comp:listOfSubmodels", "".join(parts))


def two_of(source):
    names = {"comp:id": "part", "comp:source": source, "comp:modelRef": "model"}
    links = s.tag(
        "comp:listOfExternalModelDefinitions", s.tag("comp:externalModelDefinition", **names)
    )
    return s.document(sbml=COMP).replace("</model>", f"{submodels('part', 2)}</model>{links}")


def test_submodels_come_from_files_in_the_models_folder(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts" / "decay.xml").write_text(DECAY, encoding="utf-16")
    (tmp_path / "my parts" / "pair.xml").write_text(two_of("decay.xml"))
    model = pj.io.read_sbml(s.saved(tmp_path, two_of("my%20parts/pair.xml")))
    assert model.rates(0.0, *model.initial(KEY)).tolist() == [5, 5, 5, 5]
    assert "s1__s0__X" in model.observe(0.0, *model.initial(KEY))


@pytest.mark.parametrize(
    "source", ["../decay.xml", "{}/decay.xml", "file://{}/decay.xml", "link.xml", "urn:part"]
)
def test_nothing_outside_the_folder_is_opened(tmp_path, source):
    (tmp_path / "decay.xml").write_text(DECAY)
    (folder := tmp_path / "inner").mkdir()
    (folder / "link.xml").symlink_to(tmp_path / "decay.xml")
    (folder / "pair.xml").write_text(two_of(source.format(tmp_path)))
    for path in (folder / "pair.xml", s.saved(folder, two_of("pair.xml"))):
        with pytest.raises(ValueError, match="not in the model's folder"):
            pj.io.read_sbml(path)


def test_a_model_that_contains_itself_or_multiplies_without_measure_is_refused(tmp_path):
    with pytest.raises(ValueError, match="contains itself"):
        pj.io.read_sbml(s.saved(tmp_path, two_of("model.xml")))
    levels = [
        s.tag("comp:modelDefinition", submodels(f"m{i}", 10), id=f"m{i + 1}") for i in range(9)
    ]
    defined = s.tag(
        "comp:listOfModelDefinitions", s.tag("comp:modelDefinition", id="m0") + "".join(levels)
    )
    text = s.document(sbml=COMP).replace("</model>", f"{submodels('m9', 1)}</model>{defined}")
    with pytest.raises(ValueError, match="more than 1,000,000 elements"):
        pj.io.read_sbml(s.saved(tmp_path, text))
