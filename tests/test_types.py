import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_users_program_type_checks():
    options = "--strict", "--follow-imports=silent"
    command = sys.executable, "-m", "mypy", *options, "tests/user_program.py"
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
