import subprocess
import sys

import pytest

FILES = 100
GROWTH_KB = f"""
import sys
from pathlib import Path
from bellbloom.storage.collection.folder import FolderStore
from bellbloom.storage.collection.interface import Haul, RunKey

def used_kb():
    return int(Path("/proc/self/status").read_text().partition("RssAnon:")[2].split()[0])

store, runs = FolderStore(Path(sys.argv[1])), [RunKey(f"s{{n}}", "a") for n in range({FILES})]
store.add({{key: Haul({{1: (1, 1.0, 1.0, 1.0, 1, 1.0, 0.6, 0.8, 0.0, None)}}) for key in runs}})
before_kb = used_kb()
assert all(1 in held for held in store.held(runs).values())
print(used_kb() - before_kb)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_looking_for_gaps_leaves_no_cache_in_each_open_file(tmp_path):
    growth_kb = subprocess.check_output([sys.executable, "-c", GROWTH_KB, tmp_path])
    assert int(growth_kb) < 20 * FILES
