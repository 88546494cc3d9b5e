import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from downloads import pin_our_files, serving
from memg_baselines import Idle, Oracle
from memg_env import InputError, load_plant
from memg_env.plant.downloaded import DOWNLOADED, pinned
from memg_env.plant.downloaded.solar_home import build
from memg_experiments import benchmark, reproduce, verify
from memg_experiments.competition.rules import read_rules
from memg_experiments.evaluation.controllers import BASELINES
from memg_experiments.papers import solar_home, tiered_home

HOME_FILE = "pierre-haessig/solarhome-control-bench/data/data_2011-2012.csv"
IDLE_ENTRY = """
class Controller:
    def __init__(self, task):
        self.act = lambda observation: [0]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MEMG_DATA_DIR", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.fixture(autouse=True)
def server(folder, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(pin_our_files(monkeypatch)) as server:
        monkeypatch.setattr(pinned, "SERVER", server.address)
        yield server


@pytest.fixture(autouse=True)
def waits_s(monkeypatch):
    waits_s = []
    monkeypatch.setattr(pinned, "time", SimpleNamespace(sleep=waits_s.append))
    return waits_s


@pytest.fixture
def _two_homes(monkeypatch):
    for name in list(DOWNLOADED):
        if name not in ("citylearn/1", "citylearn/2"):
            monkeypatch.delitem(DOWNLOADED, name)


def files_in(folder):
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def test_a_file_is_fetched_once_from_its_commit_and_json_stays_clean(server, folder, memg):
    run = memg("check", "solar-home", "--json")
    assert run.json["name"] == "solar-home"
    assert "Fetching data_2011-2012.csv" in run.err
    assert "level is priced" in run.err
    assert files_in(folder) == [HOME_FILE]
    pinned.fetch("solar-home", DOWNLOADED["solar-home"].files, folder)
    (asked,) = server.asked
    assert "/92f794b1e71f999b182219e35140b6e3ba4d59d0/" in asked


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    load_plant("solar-home")
    out, err = capsys.readouterr()
    assert (out, "100%" in err) == ("", True)


def test_offline_the_error_says_which_files_to_put_where(server, folder, waits_s):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match="the connection failed") as error:
        benchmark("citylearn")
    assert not waits_s
    lines = str(error.value).splitlines()[1:]
    assert len(lines) == 2 * (8 + 2)
    for address, place in zip(lines[::2], lines[1::2], strict=True):  # do as it says
        path = Path(place.strip().removeprefix("as "))
        path.write_bytes(server.files[address.strip().removeprefix(server.address)])
    assert load_plant("citylearn/9").name == "citylearn/9"


def test_a_wrong_file_is_named_and_left_alone(server, folder):
    (folder / HOME_FILE).parent.mkdir(parents=True)
    (folder / HOME_FILE).write_text("mine")
    with pytest.raises(InputError, match=r"data_2011-2012\.csv is not the pinned file"):
        load_plant("solar-home")
    assert ((folder / HOME_FILE).read_text(), server.asked) == ("mine", [])


@pytest.mark.parametrize("trouble", ["pinned SHA-256", "answered 404", "connection failed"])
def test_a_bad_download_leaves_no_file(trouble, server, folder, waits_s):
    if trouble == "pinned SHA-256":
        server.files.update(dict.fromkeys(server.files, b"<html>Please log in</html>"))
    elif trouble == "answered 404":
        server.files.clear()
    else:
        server.troubles += ["cut"] * 6
    with pytest.raises(InputError, match=trouble):
        load_plant("solar-home")
    assert files_in(folder) == []
    assert waits_s == ([] if trouble == "answered 404" else [1, 2, 4, 8, 16])


def test_a_fetch_outlasts_a_busy_server_and_cut_connections(server, waits_s):
    server.troubles += [429, "cut", None, "hang up", 503]
    assert load_plant("citylearn/1").name == "citylearn/1"
    assert (waits_s, len(server.asked)) == ([7, 2, 1, 2], 3 + 4)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
def test_a_fetched_file_has_the_mode_of_any_new_file(folder):
    load_plant("solar-home")
    (folder / "mine").touch()
    assert (folder / HOME_FILE).stat().st_mode == (folder / "mine").stat().st_mode


def test_the_solar_homes_numbers_are_those_of_pandas_2_under_any_pandas(tmp_path):
    time = pd.date_range("2011-11-01", "2012-01-05", freq="30min")
    texts = ["0.48200000000000004", "0.39799999999999996", "1.9140000000000001"]
    pd.DataFrame({"GC": (texts * len(time))[: len(time)], "GG": "0.0"}, time).to_csv(tmp_path / "f")
    assert build("home", tmp_path / "f").series["load_kw"][:3].tolist() == [
        0.482,
        0.3979999999999999,
        1.914,
    ]


def test_a_folder_that_cannot_be_made_is_named(folder):
    folder.write_text("a file")
    with pytest.raises(InputError, match="cannot write to"):
        load_plant("solar-home")


def test_importing_loads_no_downloader():
    code = "import sys, memg_env; assert not {'pooch', 'requests', 'rich'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_solar_home_is_tested_on_30_days_and_knows_none_after_them():
    home = load_plant("solar-home")
    (test,) = (home.episodes("test")[k] for k in range(len(home.episodes("test"))))
    assert [str(test.index[0]), len(test)] == ["2011-11-29 00:00:00", 30 * 48]
    assert home.task().training_series.index.max() < test.index[0]
    assert home.series["load_kw"].max() == 0.5


def test_the_solar_home_is_reproduced_as_hand_arithmetic_has_it(monkeypatch):
    """A day takes 12 kWh and the sun gives 8, so 4 are bought, at 0.1 if they are bought at night.

    An evening takes 5 of the battery's 8 kWh, so to end at 4, one kWh must be bought at 0.2. With a
    free end, the last sun leaves 1 kWh, and 3 fewer are bought. Self-consumption has 1 kWh at each
    midnight, and buys 2 kWh at 0.1 and 2 at 0.2; on the first day it buys only 1 kWh, at 0.2.
    """
    monkeypatch.setattr(solar_home, "CONTROLLERS", ("self-consumption", "mpc"))
    monkeypatch.setattr(solar_home, "PLANNERS", ("mpc",))
    monkeypatch.setitem(BASELINES, "mpc", Idle)  # a month of MPC takes too long here
    study = reproduce("solar-home")
    ours = 30 * study.tables["costs"]["our_eur_a_day"]
    assert ours["optimum, ending at 4 kWh"] == approx(30 * 0.4 + 0.1)
    assert ours["optimum"] == approx(30 * 0.4 - 0.3)
    assert ours["self-consumption"] == approx(0.2 + 29 * 0.6)
    assert ours["mpc"] == approx(30 * (3 * 0.1 + 7 * 0.2))
    assert set(study.tables["findings"]["verdict"]) == {"disagreement"}  # these are not their days


def test_the_tiered_home_is_reproduced_as_hand_arithmetic_has_it(monkeypatch):
    """January takes 744 · 3 + 3 · 9 kWh at 1. Its peaks of 12 kW cost 371, and 5 kW cost 147.

    That takes 3 · 7 kWh through the battery, which loses at most 0.6 kWh more by itself.
    """
    monkeypatch.setattr(tiered_home, "CONTROLLERS", ())
    home = load_plant("tiered-home")
    assert home.task().network.inputs["spot"].issues
    assert not home.task().network.inputs["grid_fee"].issues
    ours = reproduce("tiered-home").tables["costs"]["our_nok"]
    assert ours["no storage"] == approx(2259 + 371)
    assert 0 < ours["optimum"] - (2259 + 147 + 21 * (1 / 0.95**2 - 1)) < 0.6


def test_a_citylearn_home_takes_its_sizes_from_the_schema_and_its_weeks_from_monday():
    env = gym.make("memg_env:memg/Plant-v0", plant="citylearn/2", split="test").unwrapped
    week = env.plant.episodes("test")[0]
    assert [week.index[0].day_name(), week.index[0].hour, len(week)] == ["Monday", 0, 168]
    assert week["pv_share"].idxmax().hour == 12
    assert week["price"].idxmax().hour == 19
    # Each noon, 1 kWh of the 2 to spare is stored, and 0.81 kWh of it replace power at 0.5.
    idle = 7 * 2 * (22 * 0.2 + 0.5)
    assert Oracle("citylearn/2").solve(0, "test").cost == approx(idle - 7 * 0.81 * 0.5)


def test_where_one_plant_is_needed_the_error_lists_the_sites(memg, server):
    for name in ("citylearn", "citylearn/7"):
        run = memg("solve", name)
        assert (run.code, "citylearn/6, citylearn/8" in run.err) == (2, True)
    assert "did you mean 'solar-home'" in memg("solve", "solarhome").err
    assert server.asked == []


def test_a_plant_file_of_the_same_name_still_opens(memg):
    memg("init")
    Path("plant.toml").rename("solar-home")
    assert load_plant("solar-home").step_minutes == 60


class StoresOnHomeOne:
    """It plays the optimum on home 1, and idles elsewhere."""

    def __init__(self, task):
        self.task = task

    def act(self, observation):
        hour = self.task.decode(observation).hour
        return [(self.task.name == "citylearn/1") * ((hour == 12) - (hour == 19))]


@pytest.mark.usefixtures("_two_homes")
def test_a_family_has_each_sites_scores_and_their_mean(tmp_path):
    result = benchmark("citylearn", {"mine": StoresOnHomeOne}, out=tmp_path / "out")
    assert result.sites["score"].xs("mine", level=1).tolist() == approx([1, 0], abs=1e-6)
    assert result.summary.loc["mine", "score"] == approx(0.5)
    assert result.summary.loc["idle", "cost"] == approx(2 * 7 * 1.5 * (22 * 0.2 + 0.5))
    summary = result.to_dict()
    assert (summary["plant"], summary["episodes"]) == ("citylearn", 2)
    assert summary["sites"]["citylearn/1"]["controllers"]["mine"]["score"] == approx(1)
    assert set(pd.read_csv(tmp_path / "out/episodes.csv")["plant"]) == set(DOWNLOADED)
    assert "not comparable" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.usefixtures("_two_homes")
def test_sites_that_share_their_good_weeks_do_not_narrow_the_interval():
    class FirstWeekOnly:
        def __init__(self, task):
            self.task = task

        def act(self, observation):
            self.steps = getattr(self, "steps", 0) + 1
            hour = self.task.decode(observation).hour
            return [(self.steps <= 168) * ((hour == 12) - (hour == 19))]

    result = benchmark("citylearn", {"mine": FirstWeekOnly}, split="train")
    alone = benchmark("citylearn/1", {"mine": FirstWeekOnly}, split="train")
    low, high = alone.summary.loc["mine", ["score_low", "score_high"]]
    assert low <= 0 < 1 <= high
    assert result.summary.loc["mine", ["score_low", "score_high"]].tolist() == approx([low, high])
    assert result.difference("mine", "idle") == approx(alone.difference("mine", "idle"))


@pytest.mark.usefixtures("_two_homes")
def test_a_familys_unfinished_run_is_not_taken_for_that_of_its_first_site(tmp_path):
    class Interrupted(StoresOnHomeOne):
        def act(self, observation):
            raise KeyboardInterrupt

    for _ in range(2):  # the same call is let in again
        with pytest.raises(KeyboardInterrupt):
            benchmark("citylearn", [Interrupted], out=tmp_path / "out")
    with pytest.raises(InputError, match="unfinished run with other plant"):
        benchmark("citylearn/1", [Interrupted], out=tmp_path / "out")


@pytest.mark.usefixtures("_two_homes")
def test_a_competition_on_a_family_verifies_without_the_data(memg, server, monkeypatch):
    assert memg("compete", "citylearn", "--new", "cup.toml").code == 0
    rules = Path("cup.toml").read_text()
    Path("cup.toml").write_text(rules.replace("private_episodes = 200", "private_episodes = 1"))
    Path("entries").mkdir()
    Path("entries/lazy.py").write_text(IDLE_ENTRY)
    result = memg("compete", "cup.toml", "--entries", "entries", "--out", "final", "--json").json
    assert [plant["name"] for plant in result["plants"]] == ["citylearn/1", "citylearn/2"]
    monkeypatch.setenv("MEMG_DATA_DIR", "nowhere")
    server.files.clear()
    assert verify("final")["entries"]["lazy"]["score"] == 0


def test_a_family_cannot_share_one_private_series(tmp_path):
    text = 'format = 1\n[[plants]]\nplant = "citylearn"\nprivate_series = "mine.csv"'
    (tmp_path / "cup.toml").write_text(text)
    with pytest.raises(InputError, match="each needs its own"):
        read_rules(tmp_path / "cup.toml")
