import pytest

from rayrank import emulate

LINKS = ["1 2\n2 3\n", "3 1\n3 4\n4 2\n"]


def test_a_uniform_start_is_the_same_for_a_folder_as_for_one_file(shared_ray, tmp_path):
    (tmp_path / "links").mkdir()
    for number, text in enumerate(LINKS):
        (tmp_path / "links" / f"{number}.txt").write_text(text)
    (tmp_path / "links.txt").write_text("".join(LINKS))
    keys = {"scheme": "power", "steps": 1, "groups": 2, "personalization": {"1": 1}}

    def after_one_step(name, **more):
        ranking = emulate(tmp_path / name, **keys, **more).ranking
        return {str(page): rank for page, rank in ranking.to_dict().items()}

    from_file = after_one_step("links.txt", start="uniform", runtime="sim")
    assert after_one_step("links", start="uniform") == pytest.approx(from_file, abs=1e-15)
    assert from_file["3"] == pytest.approx(0.85 / 4)
    assert after_one_step("links.txt", runtime="sim")["3"] == 0
