"""The explicit vectors on processors other than the one that runs the tests."""

import os
import platform

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor"),
]

JOB = """
import numpy as np, fastkm as fk
from _fastkm_kernels.cpu import normals, statistics, steered_steps
from fastkm import stats
run = fk.load(PATH).simulate(10**6, seed=1)
found = fk.summarize(run, dict(a=stats.Spells(1, below=200), b=stats.Deficit(1, 300)))
keys, draws = np.ones(1, np.uint64), np.empty(640)
normals.normals(keys.copy(), keys, normals.normal_tables(), draws)
result = [int(run.to_states().sum()), int(found["a"].counts.sum()), found["b"].largest, draws.sum()]
"""

FOR_ARM = r"""
import re, llvmlite.binding as llvm
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
for kernel in steered_steps.advance, statistics.shortfalls, normals.normals:
    source = kernel.inspect_llvm(kernel.signatures[0])
    # Making x86 code has left its mark on Numba's counting of references.
    source = re.sub(r"(tail )?call i8 @llvm.x86.atomic.*", "add i8 0, 0", source)
    module = llvm.parse_assembly(re.sub('"target-(cpu|features)"="[^"]*"', "", source))
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    assert re.search(r"v\d+\.(2d|4s)", machine.emit_assembly(module))  # its vector registers
print(result)
"""


def test_the_plainest_x86_gives_the_same_bits_and_its_code_compiles_for_arm(
    python, data_dir, tmp_path
):
    job = JOB.replace("PATH", repr(str(data_dir / "v2/steered.npz")))
    here = {}
    exec(job, here)
    plainest = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(job + FOR_ARM, env=plainest) == str(here["result"])
