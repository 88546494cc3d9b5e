"""Competitions, their results, and the report."""

import json
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from entries import ARBITRAGE, ENTRY, write_entries
from memg_env import DemandCharge, InputError, load_plant
from memg_env.plant.file import plant_files
from memg_env.utils.files import write_files
from memg_experiments import compete, verify
from memg_experiments.competition.rules import private_sets, read_rules
from plants import battery, frame, held_out_plant, shop

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="entries need POSIX processes")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contest")
    entries = write_entries(
        folder / "entries",
        best="return [self.calls <= 12]",
        noisy="print('x' * 99999); os.write(1, b'junk'); return [self.calls <= 2]",
        raises="return [1 / (self.calls < 20)]",
        exits="os._exit(0)",
        spins="while True: pass",
        hangs="time.sleep(999)",
        nan="return [float('nan')]",
        wide="return [0, 0]",
        **{"=<b>half&": "return [self.calls == 1]"},
    )
    (entries / "broken.py").write_text("def (")
    (entries / "idle").mkdir()
    (entries / "idle/controller.py").write_text(
        "from .base import SIZE\n" + ENTRY.format("return [0] * SIZE")
    )
    (entries / "idle/__init__.py").write_text("ONE = 1")
    (entries / "idle/base.py").write_text(
        "import helper\nfrom . import ONE\nSIZE = helper.SIZE * ONE"
    )
    (entries / "idle/helper.py").write_text("SIZE = 1")
    (entries / "essay.pdf").write_text("")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("memg_experiments.competition.entry.HANG_S", 0.5)
        result = compete(ARBITRAGE, entries, folder / "out", limits={"step_s": 0.3})
    return folder / "out", result["entries"]


def test_good_entries_score_as_by_hand_whatever_the_others_do(finished):
    scores = {name: row["score"] for name, row in finished[1].items() if not row["faults"]}
    assert scores == approx({"best": 1, "noisy": 1, "=<b>half&": 0.5, "idle": 0})
    assert [finished[1][name]["rank"] for name in ("best", "noisy", "=<b>half&", "idle")] == [
        1,
        1,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("raises", "step 19: ZeroDivisionError: division by zero (raises.py, line 10)"),
        ("exits", "its process ended"),
        ("hangs", "ran out of time, as it hung"),
        ("spins", "too much CPU time"),
        ("nan", "NaN"),
        ("wide", "2 entries, not 1"),
        ("broken", "at its start, SyntaxError"),
    ],
)
def test_a_fault_is_recorded_and_scores_below_idle(finished, name, cause):
    row = finished[1][name]
    assert (row["faults"], row["score"]) == (2, approx(-1))
    assert cause in row["first_faults"][0]


def test_an_entry_that_hoards_memory_is_stopped(tmp_path):
    entries = write_entries(tmp_path / "in", hog="self.hoard = b'x' * 900_000_000; return [0]")
    limits = {"step_s": 100, "memory_mb": 700}
    row = compete(ARBITRAGE, entries, tmp_path / "out", episodes=1, limits=limits)["entries"]["hog"]
    assert "more than 700 MB" in row["first_faults"][0]


def test_the_leaderboard_has_a_row_for_each_submission(finished):
    table = pd.read_csv(finished[0] / "leaderboard.csv", index_col="entry")
    assert len(table) == 12
    assert list(table.loc["'=<b>half&", ["score", "cost", "faults"]]) == [0.5, 2100 - 15, 0]
    assert table.loc["best", "rank"] == table.loc["noisy", "rank"] == 1
    assert table.loc["raises", "rank"] == table.loc["wide", "rank"]
    assert "ZeroDivisionError" in table.loc["raises", "remarks"]
    assert table.loc["essay.pdf", "remarks"].startswith("not played: an entry is")
    assert "Not played: essay.pdf" in (finished[0] / "report.html").read_text()


def test_names_stay_text_in_the_report_and_the_table(finished):
    page = (finished[0] / "report.html").read_text()
    assert "=&lt;b&gt;half&amp;" in page
    assert not [text for text in ("<b>half", "<script", 'src="http', "href=") if text in page]
    assert "look them up" in page
    assert page.count("data:image/png") == 11
    assert "'=<b>half&" in set(pd.read_csv(finished[0] / "episodes.csv")["controller"])


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("result.json leaderboard.csv", "0.5,", "0.6,", r"score is 0.6, but the replay gives 0.5"),
        ("result.json", '"faults": 2', '"faults": 0', "leaderboard.csv and result.json differ"),
        ("leaderboard.csv", "best.py,1", "best.py,2", "leaderboard.csv and result.json differ"),
        ("result.json", '"entries"', '"others"', "damaged"),
        ("actions.jsonl", "[[1.0]", "[[0.5]", "actions_hash"),
        ("plant-1.toml", "max_kwh = 40.0", "max_kwh = 41.0", "plant_hash"),
        ("plant-1.csv", ",3.0", ",3.5", "plant_hash"),
    ],
)
def test_verify_confirms_a_result_and_notices_an_edit(finished, tmp_path, file, old, new, cause):
    write_files(tmp_path, {path.name: path.read_bytes() for path in finished[0].iterdir()})
    assert verify(tmp_path)["entries"]["best"]["score"] == approx(1)
    for path in map(tmp_path.joinpath, file.split()):
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"does not verify: .*{cause}"):
        verify(tmp_path / "result.json")


def test_an_entry_has_the_time_and_the_last_readings(tmp_path):
    checks = [
        "now = self.task.decode(observation)",
        "assert (now.time.year, now.time.hour) == (2024, now.step)",
        "assert now.readings.get('grid.import_kw') == [None, 55, 55, 55, 55, 50][min(now.step, 5)]",
        "return [0.5]",
    ]
    folder = write_entries(tmp_path / "in", reader="; ".join(checks))
    file = folder / "reader.py"
    file.write_text(file.read_text().replace("self.calls = 0", "self.calls, self.task = 0, task"))
    plant = shop(store=battery(end="free"))
    options = {"episodes": 1, "limits": {"step_s": 20}, "trust_entries": True}
    result = compete(plant, folder, tmp_path / "out", **options)
    assert result["entries"]["reader"]["first_faults"] == []


def test_an_entry_finds_neither_episodes_nor_an_env_and_the_launcher_starts_it(tmp_path):
    spy = "import gc; gc.unfreeze(); assert not [o for o in gc.get_objects() if type(o).__name__ in ('Plant', 'Simulator') or getattr(type(o), '__name__') == 'Episodes' and o.split != 'train']; return [0] * int(os.environ['SIZE'])"  # noqa: E501
    plant = held_out_plant(1)
    launcher = ["env", f"SIZE={len(plant.task().action_names)}", sys.executable]
    limits = {"launcher": launcher, "step_s": 20}
    result = compete(
        plant,
        write_entries(tmp_path / "in", spy=spy),
        tmp_path / "out",
        episodes=1,
        limits=limits,
        trust_entries=True,
    )
    assert result["entries"]["spy"]["first_faults"] == []


def test_a_competition_from_its_file_to_its_verified_final(memg):
    assert memg("compete", "building", "--new", "cup.toml").code == 0
    assert Path("cup.toml").stat().st_mode & 0o077 == 0
    Path("cup.toml").write_text(
        Path("cup.toml").read_text().replace("es = 200", "es = 6").replace("es = 30", "es = 2")
    )
    secret, commitment = (
        read_rules(Path("cup.toml")).secret,
        memg("compete", "cup.toml", "--kit", "kit").out.split()[-1],
    )
    assert not [path for path in Path("kit").rglob("*.*") if secret in path.read_text()]
    practice = memg("compete", "kit/competition.toml", "--entries", "kit/entries", "--json").json
    assert (practice["round"], practice["episodes"], practice["entries"]["starter"]["faults"]) == (
        "public",
        2,
        0,
    )
    assert "look them up" in practice["warnings"][0]
    assert "look them up" in Path("kit/README.md").read_text()
    final = memg("compete", "cup.toml", "--entries", "kit/entries", "--out", "final", "--json").json
    assert (final["round"], final["episodes"], final["commitment"]) == ("private", 6, commitment)
    assert (final["format"], final["release"], final["warnings"]) == (3, version("memg-env"), [])
    assert final["entries"]["starter"]["remarks"] == ["it is the kit's starter, unchanged"]
    assert commitment in memg("compete", "--verify", "final").out
    Path("final/competition.toml").write_text(
        Path("final/competition.toml").read_text().replace(secret, secret[::-1])
    )
    assert "commitment is" in memg("compete", "--verify", "final").err


@pytest.mark.parametrize("option", ["--episodes", "--step-limit", "--launcher"])
def test_an_option_that_would_have_no_effect_is_pointed_out(option, memg):
    run = memg("compete", "building", "--new", "target", option, 5)
    assert (run.code, f"{option} goes with --entries" in run.err) == (0, True)


def test_a_controller_without_entries_is_refused(memg):
    run = memg("compete", "building", "--new", "target", "--controller", "rule")
    assert (run.code, "--controller plays beside --entries" in run.err) == (2, True)
    assert not Path("target").exists()


def test_one_episode_shows_no_interval(memg):
    write_files(Path(), plant_files(ARBITRAGE))
    write_entries(Path("in"), half="return [self.calls == 1]")
    run = memg("compete", "plant.toml", "--entries", "in", "--episodes", 1, "--out", "out")
    for text in (run.out, Path("out/report.html").read_text()):
        assert "0.500" in text
        assert "0.500 to 0.500" not in text


def test_private_episodes_are_new_plausible_days_that_depend_on_the_secret(tmp_path):
    def episodes(secret):
        (tmp_path / "cup.toml").write_text(
            f'format = 1\nsecret = "{secret}"\n[[plants]]\nplant = "building"'
        )
        return private_sets(read_rules(tmp_path / "cup.toml"), tmp_path)[0].episodes

    days, real = episodes("a" * 32), load_plant("building").days
    assert (days.values == episodes("a" * 32).values).all()
    assert (days.values != episodes("b" * 32).values).any()
    assert days.values.mean(axis=(0, 1)) == approx(real.values.mean(axis=(0, 1)), rel=0.12)
    loads = [each.select(("electric_kw",))[..., 0] for each in (days, real)]
    assert abs(loads[0][:, None] - loads[1]).max(axis=2).min() > 0.5
    with pytest.raises(InputError, match="secret"):
        episodes("1234")


def test_an_organisers_own_series_and_several_plants(tmp_path):
    write_files(tmp_path, plant_files(ARBITRAGE))
    frame(price=np.repeat([1, 5], 12)).to_csv(tmp_path / "own.csv", index=False)
    stage = '[[plants]]\nplant = "plant.toml"\n'
    stages = f'{stage}private_series = "own.csv"\n{stage}private_episodes = 2'
    (tmp_path / "cup.toml").write_text(f'format = 3\nsecret = "{"d" * 32}"\n{stages}')
    result = compete(
        tmp_path / "cup.toml",
        write_entries(tmp_path / "in", half="return [self.calls == 1]"),
        tmp_path / "out",
    )
    assert (result["episodes"], result["entries"]["half"]["score"]) == (3, approx(0.5))
    # Nothing says that the plants share a currency, so each has its own cost.
    half = result["entries"]["half"]
    assert (np.isnan(half["cost"]), half["plants"][0]["cost"]) == (True, approx(3600 - 40))
    assert pd.read_csv(tmp_path / "out/episodes.csv")["cost"][0] == 50 * 12 * 6
    # The stages share the plant's name, yet each has its own costs and facts in the report.
    page = (tmp_path / "out/report.html").read_text()
    assert "<td>3,600.00" in page
    assert all(f"episodes = {count} of {count}" in page for count in (1, 2))
    for text in (" ".join(result["warnings"]), (tmp_path / "out/report.html").read_text()):
        assert "fewer than 28 training days, and it has 2" in text
    assert verify(tmp_path / "out") == json.loads((tmp_path / "out/result.json").read_text())


@pytest.mark.parametrize(
    ("launcher", "cause"),
    [
        ("./no-such-python", "No such file"),
        ("sh -c 'echo no such image >&2'", "no such image"),
        ("echo", "wrote something else"),
    ],
)
def test_a_broken_launcher_is_not_the_entries_fault(launcher, cause, memg):
    Path("entries").mkdir()
    Path("entries/calm.py").write_text("from memg_baselines import Idle as Controller")
    command = ["compete", "--entries", "entries", "--episodes", 1, "--out", "run", "--launcher"]
    failed = memg(*command, launcher)
    assert (failed.code, "error: launcher" in failed.err, cause in failed.err) == (2, True, True)
    if launcher.startswith("./"):  # mended, it goes on in the same folder
        Path("python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"')
        Path("python").chmod(0o755)
        result = memg(*command, "./python", "--trust-entries", "--json").json
        assert result["entries"]["calm"]["faults"] == 0


def test_a_check_shows_what_an_entry_printed_and_where_it_raised(memg):
    write_files(Path(), plant_files(ARBITRAGE))
    write_entries(
        Path("in"), mine="print('call', self.calls, '\\x1b[2J'); return [1 / (self.calls < 3)]"
    )
    run = memg("compete", "plant.toml", "--check", "in/mine.py")
    assert run.code == 1
    assert "call 1 [2J\ncall 2 [2J\ncall 3 [2J\nTraceback" in run.out
    assert run.out.count("call 1") == 1
    assert 'File "entry/mine.py", line 10, in act' in run.out
    assert "Fault: episode 0, step 2: ZeroDivisionError" in run.out


def test_a_round_says_beforehand_how_long_it_may_take(memg):
    write_files(Path(), plant_files(ARBITRAGE))
    write_entries(Path("in"), calm="return [0]")
    run = memg("compete", "plant.toml", "--entries", "in", "--step-limit", 100, "--budget", 540)
    assert "1 entry may take up to 10 min on 1 free core" in run.err  # with 60 s to start


def test_a_final_on_unequal_runs_pays_each_months_bill_across_a_clock_change(memg):
    time = pd.date_range("2025-02-01", "2025-06-01", freq="h", tz="Europe/Berlin", inclusive="left")
    series = pd.DataFrame({"time": time, "kw": 50.0})[time.strftime("%F") != "2025-04-15"]
    fields = {"episode_days": None, "timezone": "Europe/Berlin", "skip_incomplete_days": True}
    fields["splits"] = {"test_from": "2025-03-01", "validation_weeks": 0}
    peak = DemandCharge(supply="grid", price=20)
    plant = shop(series, {"00:00": 1, "12:00": 3}, "kw", fields=fields, peak=peak, store=battery())
    write_files(Path(), plant_files(plant))
    assert memg("compete", "plant.toml", "--new", "cup.toml").code == 0
    cup = Path("cup.toml")
    cup.write_text(cup.read_text().replace("private_episodes = 8", "private_episodes = 2"))
    commitment = memg("compete", "cup.toml", "--kit", "kit").out.split()[-1]
    write_entries(Path("in"), calm="return [0, 0]")
    final = memg("compete", "cup.toml", "--entries", "in", "--out", "final", "--json").json
    energy = 50 * (62 * 12 * (1 + 3) - 1)  # March and May, less the hour that the clocks skip
    assert final["entries"]["calm"]["cost"] == approx(energy + 2 * 20 * 50)
    assert commitment in memg("compete", "--verify", "final").out
