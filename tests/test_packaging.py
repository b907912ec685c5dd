import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"pyomo_rto": "", "models": "pyomo_rto/", "benchmarks": "pyomo_rto/"}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "."]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    return next(source.glob("*.whl"))


@pytest.mark.xdist_group("wheel")
def test_the_wheel_holds_every_file(wheel):
    expected = {
        prefix + path.relative_to(ROOT).as_posix()
        for name, prefix in FOLDERS.items()
        for path in (ROOT / name).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert expected - set(zipfile.ZipFile(wheel).namelist()) == set()


@pytest.mark.xdist_group("wheel")
def test_the_demo_runs_from_the_wheel_without_an_executable(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    script = (
        "import sys, pyomo_rto.cli, pyomo_rto.models as m; print(m.__file__);"
        "sys.exit(pyomo_rto.cli.main(['demo', '--cycles', '15']))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PATH": ""}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "site") in done.stdout and "true optimum" in done.stdout
    assert (tmp_path / "pyomo-rto-demo.png").stat().st_size > 10_000
