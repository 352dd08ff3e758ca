import json
import re
from dataclasses import replace
from html import escape

import numpy as np
import pytest
import torch
from pictures import flight

import mfcbf_torch as mf
from mfcbf_train._report import Findings, Protection, write_report
from mfcbf_train._report.changes import changes_in_words
from mfcbf_train._report.summary import judge, metric_rows

SAFE = {"violations": 0, "infeasible_steps": 0, "min_barrier": 1.0}


def findings(path=None, **changes):
    path = path or flight()
    found = Findings(path, {}, {"rock": 1 + path.times.numpy()}, {"rock": 0.25}, [])
    return replace(found, **changes)


def report(folder, findings, metrics=(), **changes):
    arguments = {"title": "Run", "config_yaml": "", "curve": []} | changes
    write_report(folder, findings=findings, metrics=SAFE | dict(metrics), **arguments)
    return (folder / "report.html").read_text(encoding="utf-8")


def test_page_holds_every_figure_and_metric_and_needs_no_other_file(tmp_path):
    metrics = {"cost": 1.23456, "steps": 123456, "closest_pair": None, "novel": 0.5}
    page = report(tmp_path, findings(), metrics, curve=[(0, 90.0), (1, 1.0)])
    written = {path.stem for path in tmp_path.glob("*.png")}
    assert written == {"snapshots", "barriers", "distances", "filter", "learning_curve"}
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6
    cells = dict(re.findall(r'"row">(\w+)</th><td class="value">(.*?)<', page))
    assert [cells[name] for name in metrics] == ["1.235", "123456", "–", "0.5"]
    data = json.loads(re.findall(r'application/json">(.*?)</script>', page)[0])
    assert data["status"] == [0] * 5 + [1] + [0] * 5
    parts = ["<canvas", "The filter changed 2.5%", "<img", "<table"]
    assert sorted(parts, key=page.index) == parts


def test_the_terms_of_a_cost_are_explained_whatever_their_names():
    rows = metric_rows({"cost_fuel": 1.0, "novel": 2.0})
    assert [row.meaning for row in rows] == ["one term of the cost", ""]


def test_the_changes_are_told_with_their_time_place_and_size():
    path = flight(batch=(2,))
    path.nominal[7, 1, 2] = torch.tensor([4.0, 5.0])
    path.states[7, 1, 2] = torch.tensor([0.5, -2.0])
    assert changes_in_words(findings(path)) == [
        "The filter changed 3.75% of all controls, first at time 0.5 and last at 0.7.",
        "Their mean nominal size was 4.24, and the mean change 3.",
        "The largest change was 5, at time 0.7: agent 2 of swarm 1, at (0.5, -2), "
        "asked for (4, 5) and got (1, 1).",
    ]
    assert "changed no" in changes_in_words(findings(replace(path, nominal=path.controls)))[0]
    assert "was off" in changes_in_words(findings(replace(path, status=None)))[0]


def test_users_text_stays_text(tmp_path):
    name = r"_$\nope$ </script><b>{{ 1 }} 群"
    found = findings(
        shown={"names": [name], "others": {name: mf.Population(torch.ones(1, 2))}},
        closest={name: np.ones(11)},
        required={name: 0.1},
        protections=[Protection("not protected", name)],
    )
    page = report(tmp_path, found, {name: 1}, title=name, config_yaml=name)
    assert page.count(escape(name)) == 5
    assert page.count("</script>") == 2
    assert mf.plot.barriers(found.path, **found.shown).axes[0].get_title("left") == name


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_lone_agent_with_nothing_to_measure_gets_a_report(tmp_path, dim):
    path = flight(agents=1, steps=1, dim=dim)
    path.barriers[:], path.nominal[:] = torch.nan, path.controls
    away = mf.Population(torch.full((2, dim), torch.nan), weights=torch.zeros(2))
    others = {"none": mf.Population(torch.empty(0, dim)), "away": away}
    shown = {"others": others, "targets": torch.empty(0, dim), "position_dim": dim}
    found = findings(path, shown=shown, closest={"between agents": np.full(2, np.nan)})
    assert "Safety unknown" in report(tmp_path, found, {"min_barrier": np.nan})
    assert {path.stem for path in tmp_path.glob("*.png")} == {"snapshots", "barriers", "filter"}


def test_diverged_run_gets_a_report_that_says_so(tmp_path):
    path = flight()
    path.states[5:], path.controls[5:] = torch.inf, torch.nan
    assert "Diverged" in report(tmp_path, findings(path), curve=[(0, np.nan)])


@pytest.mark.parametrize(
    ("metrics", "states", "level", "words"),
    [
        ({}, [], "good", "lowest H was 1."),
        ({"violations": 3, "infeasible_steps": 1}, [], "bad", "H < 0 at 3 steps"),
        ({"infeasible_steps": 1}, [], "warning", "at 1 step."),
        ({}, ["not protected"], "warning", "Nothing was"),
        ({}, ["protected", "broken"], "bad", "distance was not kept"),
    ],
)
def test_verdict_follows_the_worst_finding(metrics, states, level, words):
    verdict = judge(SAFE | metrics, findings(protections=[Protection(s, "") for s in states]))
    assert verdict.level == level
    assert words in f"{verdict.headline} {verdict.detail}"


def test_a_report_on_100000_agents_shows_their_density_in_little_space(tmp_path):
    assert len(report(tmp_path, findings(flight(agents=100_000, steps=20))).encode()) < 10e6
    assert (tmp_path / "density.png").exists()
