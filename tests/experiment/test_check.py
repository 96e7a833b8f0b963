"""`rayrank.check` passes sound plug-ins, and names what is wrong with others."""

import numpy as np
import pytest
from click.testing import CliRunner
from page_runs import PushSum
from sim_schemes import Deaf, Forgetful, Jacobi, Unseeded

import rayrank
from rayrank.cli.main import cli


class OwnDice(PushSum):
    def on_start(self):
        self.mass, self.weight = np.random.random(), 1.0  # noqa: NPY002


@pytest.mark.parametrize("scheme", [Jacobi, PushSum, "simultaneous", "residual", "consensus"])
def test_a_sound_plug_in_has_no_problems(scheme):
    assert rayrank.check(scheme, steps=300) == []


@pytest.mark.parametrize(
    ("scheme", "trial", "cause"),
    [
        (Forgetful, "A crash of each group", "`state` leaves out `average`"),
        (Unseeded, "The same seed twice", "Draw random numbers from the seed"),
        (Deaf, "Several groupings", "Look at `send` and `receive`"),
        (OwnDice, "The same seed twice", "Draw random numbers from `self.random()`"),
    ],
)
def test_a_mistake_is_named(scheme, trial, cause):
    [problem] = rayrank.check(scheme, steps=300)
    assert problem.startswith(trial) and cause in problem


@pytest.mark.parametrize(("name", "status"), [("Jacobi", 0), ("Forgetful", 1), ("Absent", 2)])
def test_the_commands_status_says_whether_all_is_well(name, status):
    result = CliRunner().invoke(cli, ["check", f"sim_schemes:{name}"])
    assert result.exit_code == status, result.output
    assert ("The same seed twice: fine." in result.stderr) == (status < 2)
    assert ("leaves out `average`" in result.stderr) == (status == 1)
