"""The set-up behind scripts/run and scripts/test, with stand-ins for the system's commands."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts need a Unix shell")

ENVIRONMENT = Path(__file__).resolve().parents[1] / "scripts" / "environment.sh"
INSTALL = "install_system_packages libegl1 libglib2.0-0 xvfb xauth"


@pytest.fixture
def shell(tmp_path):
    """Run a line after the set-up, on a Debian that lacks xvfb and xauth."""

    def run(line, **commands):
        commands = {
            "apt-get": f'echo "$*" >> "{tmp_path}/apt.log"',
            "dpkg-query": 'case "$*" in *libegl1*|*libglib2.0-0t64*) echo "<installed>";; esac',
            **commands,
        }
        for name, body in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        return subprocess.run(
            ["bash", "-euc", f'source "$0"; {line}', ENVIRONMENT],
            env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)},
            capture_output=True,
            text=True,
        )

    return run


@pytest.mark.parametrize(("user", "sudo"), [(0, "exit 1"), (1000, 'shift; exec "$@"')])
def test_only_missing_packages_are_installed(shell, tmp_path, user, sudo):
    assert shell(INSTALL, id=f"echo {user}", sudo=sudo).returncode == 0
    assert (tmp_path / "apt.log").read_text().splitlines() == [
        "-qq update",
        "-qq install -y --no-install-recommends xvfb xauth",
    ]


def test_without_the_right_to_install_the_line_is_printed(shell, tmp_path):
    done = shell(INSTALL, id="echo 1000", sudo="exit 1")
    assert done.returncode == 1
    assert done.stderr.endswith("sudo apt-get update && sudo apt-get install -y xvfb xauth\n")
    assert not (tmp_path / "apt.log").exists()


def test_an_unsupported_python_is_passed_over_or_refused(shell):
    pythons = {"python3": "exit 1", "python3.13": f'exec "{sys.executable}" "$@"'}
    assert shell("find_python", **pythons).stdout == "python3.13\n"
    refused = shell("PYTHON=python3 find_python", **pythons)
    assert refused.returncode == 1
    assert "not Python 3.11, 3.12 or 3.13" in refused.stderr


@pytest.mark.parametrize(("refused", "installs"), [("nothing", 0), ("show", 1), ("show|cpu$", 2)])
def test_torch_is_the_cpu_build_wherever_it_comes_from(shell, tmp_path, refused, installs):
    """``refused`` are the calls of pip that fail."""
    log = tmp_path / "pip.log"
    python = f'echo "$*" >> "{log}"; ! echo "$*" | grep -v index-url | grep -Eq "{refused}"'
    assert shell("install_cpu_torch", python=python, uname="echo Linux").returncode == 0
    lines = log.read_text().splitlines()[1:]
    assert len(lines) == installs
    assert all("+cpu" in line for line in lines)
