import os
import subprocess
import sys


def test_a_kernel_follows_an_edit_to_a_file_that_it_inlines(tmp_path):
    (tmp_path / "kernels").mkdir()
    start = "from sirf_hmc.compiling import compiled\n"
    (tmp_path / "kernels/outer.py").write_text(
        f"{start}from kernels.inner import f\n@compiled()\ndef g(): return f()\n"
    )

    def result(value):
        (tmp_path / "kernels/inner.py").write_text(f"{start}@compiled(inline='always')\ndef f(): return {value}\n")
        words = [sys.executable, "-B", "-c", "from kernels.outer import g; print(g(), len(g.stats.cache_hits))"]
        own = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(words, cwd=tmp_path, text=True, env=own).split()

    assert [result(1), result(1), result(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
