from pathlib import Path

from memg_experiments.user_code.data_files import DataFiles, changed_files


def test_a_controllers_own_log_is_no_data_under_any_of_its_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("log", "weights"):
        Path(name).write_text("first")
    files = DataFiles([Path("log"), Path("weights")])
    with files.recording():
        (tmp_path / "log").write_text("second")
    Path("weights").write_text("second")
    assert changed_files(files.news()) == ["weights"]
