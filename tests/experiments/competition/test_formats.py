"""Competitions and results that earlier releases stored."""

import json
import shutil
from pathlib import Path

import pytest

from folders import STORED
from memg_env import InputError
from memg_experiments import verify
from memg_experiments.competition.rules import Rules, commitment_to, private_sets

COMMITMENTS = json.loads((STORED / "commitments-2.json").read_text())


def edited(name, folder, file, edit):
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    text = (folder / file).read_text()
    assert edit(text) != text
    (folder / file).write_text(edit(text))
    return folder


@pytest.mark.parametrize("plant", COMMITMENTS)
def test_a_competition_on_a_bundled_plant_keeps_its_commitment(plant):
    rules = Rules(format=2, plants=[{"plant": plant, "private_episodes": 2}], secret="ab" * 16)
    assert commitment_to(rules, private_sets(rules, Path())) == COMMITMENTS[plant]


def test_a_result_on_several_plants_keeps_its_pooled_costs_and_bootstrap_intervals():
    folder = STORED / "result-2-several"
    assert verify(folder) == json.loads((folder / "result.json").read_text())


def test_a_final_of_format_1_verifies_with_a_warning():
    assert "format 1 can be predicted" in verify(STORED / "result-1-final")["warnings"][0]


def test_a_result_that_a_mended_fault_has_changed_names_its_release():
    with pytest.raises(InputError, match=r"made by memg-env 0\.2\.0, and this release cannot") as e:
        verify(STORED / "result-2-shift")
    assert "does not verify" not in str(e.value)


@pytest.mark.parametrize("name", ["result-2-several", "result-2-shift"])
@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("result.json", '"rank": 1', '"rank": 2'),
        ("result.json", '"score_low": ', '"score_low": 9, "was": '),
        ("actions.jsonl", "[[1.0", "[[0.9"),
        ("episodes.csv", "\npushy,", "\nidle,"),
    ],
)
def test_an_edit_is_not_put_down_to_the_release(tmp_path, name, file, old, new):
    with pytest.raises(InputError, match="does not verify"):
        verify(edited(name, tmp_path, file, lambda text: text.replace(old, new, 1)))


def test_a_result_on_another_plant_is_not_confirmed(tmp_path):
    def edit(text):
        return text.replace("max_kwh = 40.0", "max_kwh = 41.0")

    with pytest.raises(InputError, match="cannot confirm"):
        verify(edited("result-2-several", tmp_path, "plant-1.toml", edit))
