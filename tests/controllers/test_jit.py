import os
import subprocess
import sys

import pytest

CODE = """
from controllers._jit import jit

@jit("f8(f8)")
def twice(x):
    return 2 * x

print(twice(21))
"""


@pytest.mark.slow
def test_code_is_compiled_with_a_warning_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "twice.py").write_text(CODE)
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file where a folder is wanted stops even root
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = subprocess.run([sys.executable, tmp_path / "twice.py"], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == "42.0", done.stderr
    assert "Set NUMBA_CACHE_DIR" in done.stderr
