import json
import os
import subprocess
import sys

import pytest

from jswarm.cli import main

MODEL = """
import math

def loss(x):
    print("chatter")
    return (x[0] + 1) ** 2 + (x[1] - 2) ** 2

def broken(x):
    return math.log(-1 - x[0] ** 2)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "typo.py").write_text("def loss(x:\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_a_test_function_is_maximised(capfd):
    assert (
        main(["minimize", "sphere", "--dim", "2", "--method", "pso", "--maximize", "--seed", "3"])
        == 0
    )
    assert "fun: 20000" in capfd.readouterr().out


def test_json_is_all_that_an_own_function_prints(capfd):
    words = "minimize model.py:loss --bounds -5:5,-5:5 --method pso --max-evals 4e3 --json"
    assert main([*words.split(), "--option", "particles=20"]) == 0
    out, err = capfd.readouterr()
    result = json.loads(out)
    assert result["x"] == pytest.approx([-1, 2], abs=1e-4)
    assert (result["success"], result["nfev"], result["nit"]) == (True, 4000, 199)
    assert "chatter" in err


@pytest.mark.filterwarnings("ignore:JAX cannot trace")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rastrgin", "Did you mean 'rastrigin'"),
        ("model.py", "FILE.py:FUNCTION"),
        ("model.py:loss", "needs --bounds"),
        ("nothing.py:loss --bounds 0:1", "no file nothing.py"),
        ("model.py:los --bounds 0:1", "Did you mean 'loss'"),
        ("typo.py:loss --bounds 0:1", "line 1"),
        ("model.py:broken --bounds 0:1,0:1 --method pso", "model.py, line 9: ValueError"),
        ("model.py:loss --bounds 0:1", "one pair per variable"),
        ("sphere --bounds 0,1", "LOW:HIGH"),
        ("sphere --bounds 1:-1", "low <= high"),
        ("sphere --bounds 0:1,0:1 --dim 3", "--dim is 3"),
        ("sphere --dim -2", "dim must be"),
        ("sphere --method psoo", "Did you mean 'pso'"),
        ("sphere --option particles", "NAME=VALUE"),
    ],
)
def test_a_mistake_is_one_line(words, message, capfd):
    assert main(["minimize", *words.split(), "--json"]) == 2
    out, err = capfd.readouterr()
    (line,) = [line for line in err.splitlines() if line != "chatter"]
    assert not out
    assert message in line


def test_a_wrong_flag_is_one_line(capfd):
    with pytest.raises(SystemExit, match="2"):
        main(["minimize", "sphere", "--dim", "many"])
    assert capfd.readouterr().err.count("\n") == 1


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jswarm", "minimize", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--max-evals" in done.stdout
    assert " jswarm.cli" in done.stderr
    assert " jax" not in done.stderr


@pytest.mark.slow
def test_the_command_keeps_compiled_programs(folder):
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    command = [
        sys.executable,
        *["-m", "jswarm", "minimize", "sphere", "--dim", "2", "--method", "pso", "--json"],
    ]
    done = subprocess.run(command, capture_output=True, env=env | {"XDG_CACHE_HOME": str(folder)})
    assert (done.returncode, done.stderr) == (0, b"")
    assert json.loads(done.stdout)["fun"] < 1e-8
    assert list((folder / "jswarm").iterdir())
