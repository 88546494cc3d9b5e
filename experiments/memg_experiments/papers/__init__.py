"""Published case studies, re-run, with their printed results beside ours."""

from importlib import import_module

from memg_env import InputError
from memg_env.utils.errors import suggest
from memg_experiments.studies.study import Study
from memg_experiments.utils.progress import progress_bar

PAPERS = ("wang2021", "zhao2018", "li2023", "xiang2020", "mansouri", "solar-home", "tiered-home")


def reproduce(paper: str, *, progress: bool = False) -> Study:
    """Run a published case study again. The table "findings" sets each printed result beside ours.

    ## Arguments
    - `paper`: "wang2021", "zhao2018", "li2023", "xiang2020", "mansouri", "solar-home" or
      "tiered-home". The last two download their data on first use.
    - `progress`: whether to show progress on standard error.
    """
    if paper not in PAPERS:
        raise InputError(f"{paper!r} is not one of the papers; {suggest(paper, PAPERS)}")
    module = import_module(f"{__name__}.{paper.replace('-', '_')}")
    with progress_bar("Cases", module.CASES, show=progress) as advance:
        findings, tables, picture = module.run(advance)
    return Study({"paper": paper}, {"findings": findings.table, **tables}, picture)
