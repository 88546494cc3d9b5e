"""No submission vanishes, and those that deserve a second look are pointed out."""

import io
import os
import zipfile
from types import SimpleNamespace

import pandas as pd
import pytest

from entries import ARBITRAGE, ENTRY
from memg_baselines.policies.policy import shipped_policies
from memg_env import InputError, load_plant
from memg_experiments.competition import submissions
from memg_experiments.competition.fairness import code_remarks, score_remark
from memg_experiments.competition.record import leaderboard_csv
from memg_experiments.competition.submissions import Submission, read_submissions

CODE = ENTRY.format("return [self.calls < 2]")


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def lay_out(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def test_an_entry_is_found_however_it_was_packed(tmp_path):
    mac = {"work/controller.py": CODE, "work/w.npz": "", "__MACOSX/work/._controller.py": ""}
    files = {
        "flat.zip": zipped({"controller.py": CODE, "data/w.npz": ""}),
        "mac.zip": zipped(mac),
        "windows.ZIP": zipped({"a\\b\\agent.py": CODE, "a\\b\\tools.py": ""}),
        "unzipped/unzipped/controller.py": CODE,
        "twice.py": CODE,
        "twice.zip": zipped({"mine.py": CODE}),
        "LOUD.PY": CODE,
        os.fsdecode(b"caf\xe9.py"): CODE,
        ".DS_Store": "",
    }
    found, not_played = read_submissions(lay_out(tmp_path, files))
    assert {name: each.main_file for name, each in found.items()} == {
        **dict.fromkeys(["flat", "mac", "unzipped"], "controller.py"),
        "windows": "agent.py",
        "twice.py": "twice.py",
        "twice.zip": "mine.py",
        "LOUD": "LOUD.py",
        "caf\\xe9": os.fsdecode(b"caf\xe9.py"),
    }
    assert (list(found["mac"].files), not_played) == (["controller.py", "w.npz"], {})


def test_all_else_is_named_with_the_reason(tmp_path, monkeypatch):
    monkeypatch.setattr(submissions, "MAX_BYTES", 10_000)
    cases = {
        "notes.ipynb": ("{}", "a .py file, a folder or a .zip"),
        "cut.zip": (zipped({"controller.py": CODE})[:-30], "damaged"),
        "huge.zip": (zipped({"controller.py": CODE, "zeros": bytes(20_000)}), "its bytes"),
        "outside.zip": (zipped({"controller.py": CODE, "../x": ""}), "lies outside"),
        "clash.zip": (zipped({"controller.py": CODE, "a": "", "a/b": ""}), "cannot be unpacked"),
        "unclear.zip": (zipped({"a.py": CODE, "b.py": CODE}), "no controller.py"),
        "essay/essay.pdf": ("", "no Python file"),
    }
    lay_out(tmp_path, {name: content for name, (content, _) in cases.items()})
    with pytest.raises(InputError, match=r"holds no NAME.py(.|\n)*cut.zip: the zip is damaged"):
        read_submissions(tmp_path)
    lay_out(tmp_path, {"good.py": CODE})
    (tmp_path / "link.py").symlink_to("good.py")
    found, not_played = read_submissions(tmp_path)
    assert (list(found), "a link" in not_played.pop("link.py")) == (["good"], True)
    assert len(not_played) == len(cases)
    for name, (_, reason) in cases.items():
        assert reason in not_played[name.partition("/")[0]]


def test_copies_and_re_exported_baselines_are_pointed_out():
    loading = b"from memg_baselines import Policy\nController = lambda t: Policy.load('p.npz', t)"
    shipped = shipped_policies("building")["learned"].read_bytes()
    entries = {
        "ann": {"ann.py": CODE.encode()},
        "bob": {"controller.py": f'"""By Bob."""\r\n# mine\r\n{CODE}'.encode(), "README.md": b"."},
        "cyd": {"cyd.py": CODE.replace("< 2", "< 3").encode()},
        "alias": {"a.py": b"from memg_baselines import MPC as Controller"},
        "heir": {"a.py": b"import memg_baselines as b\nclass Controller(b.Rule): pass"},
        "tuned": {"a.py": b"from memg_baselines import MPC\nController = MPC if 1 < 2 else 0"},
        "trained": {"a.py": loading, "p.npz": b"own weights"},
        "copied": {"a.py": loading, "p.npz": shipped},
        "broken": {"a.py": b"def (\0"},
    }
    remarks = code_remarks({name: Submission(name, files, "") for name, files in entries.items()})
    assert {name: lines for name, lines in remarks.items() if lines} == {
        "ann": ["its code is identical to that of bob"],
        "bob": ["its code is identical to that of ann"],
        **{name: ["it only re-exports a shipped baseline"] for name in ("alias", "heir", "copied")},
    }


@pytest.mark.parametrize("extra", ["notes.txt", "plots/day.png", "work.ipynb", "LICENSE"])
def test_a_file_that_the_code_never_names_hides_no_copy(extra):
    def remarks(code):
        files = {"ann": {"a.py": code, extra: b"1"}, "bob": {"b.py": code, extra: b"2"}}
        return code_remarks({name: Submission(name, files[name], "") for name in files})["ann"]

    twin = "its code is identical to that of bob"
    alias = b"from memg_baselines import Rule as Controller"
    assert remarks(CODE.encode()) == [twin]
    assert remarks(alias) == [twin, "it only re-exports a shipped baseline"]
    assert remarks(alias + f"\nweights = open({extra!r})".encode()) == []


def test_a_score_near_1_is_suspicious_only_where_it_takes_foresight():
    building = load_plant("building")
    plants = [building, building.replace(forecaster="perfect"), ARBITRAGE]
    eval_sets = [[SimpleNamespace(plant=plant)] for plant in plants]
    assert [bool(score_remark(0.99, each)) for each in eval_sets] == [True, False, False]
    assert not score_remark(0.9, eval_sets[0])


def test_names_stay_text_in_the_leaderboard():
    row = {"rank": 1, "score": -0.5, "faults": 0, "first_faults": [], "remarks": []}
    names = ["007", "=1+1", "Zoë, M."]
    entries = {name: row | {"submission": f"{name}.py"} for name in names}
    content = leaderboard_csv({"entries": entries, "not_played": {}})
    table = pd.read_csv(io.BytesIO(content))
    assert content.startswith(b"\xef\xbb\xbf")
    assert list(table["submission"]) == ["007.py", "'=1+1.py", "Zoë, M..py"]
    assert list(table["score"]) == [-0.5] * 3
