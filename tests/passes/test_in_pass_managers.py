"""The passes within Qiskit's own pass managers: after a scheduler, and in worker processes."""

import json
import os
import subprocess
import sys

import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.transpiler import PassManager
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_iczne import (
    AppendInverse,
    FoldGates,
    LayoutPassManager,
    TwirlGates,
    generate_iczne_pass_manager,
)

BACKEND = FakeManilaV2()
ON = {"target": BACKEND.target}
STAGES = {
    "fold": lambda: PassManager([FoldGates(2.5, seed=1, **ON)]),
    "invert": lambda: PassManager([AppendInverse(measure=True, **ON)]),
    "twirl": lambda: PassManager([TwirlGates(seed=1, **ON)]),
    "template": lambda: PassManager([TwirlGates(parametric=True, **ON)]),
    "layers": lambda: PassManager([FoldGates(3, layers=True, **ON), TwirlGates(seed=1, **ON)]),
    "all": lambda: generate_iczne_pass_manager(3, seed=1, **ON),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("method", ["alap", "asap"])
def test_a_stage_after_scheduling_gives_what_two_steps_give(method, stage):
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(0, [1, 2, 3])
    circuit.measure_all()
    preset = generate_preset_pass_manager(1, BACKEND, seed_transpiler=1, scheduling_method=method)
    scheduled = preset.run(circuit)
    assert "delay" in scheduled.count_ops()
    apart = LayoutPassManager(STAGES[stage]().to_flow_controller()).run(scheduled)
    preset.post_scheduling = STAGES[stage]()
    together = preset.run(circuit)
    angles = range(apart.num_parameters)  # Each template has parameters of its own.
    assert together.assign_parameters(angles) == apart.assign_parameters(angles)
    assert together.layout.final_index_layout() == scheduled.layout.final_index_layout()


#: It runs in a process of its own, because forking beside the threads of other tests is unsafe.
PARALLEL = """
import json, multiprocessing, sys, warnings
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager, StagedPassManager
from qiskit_iczne import *

circuit = QuantumCircuit(2)
for turn in range(120):
    circuit.rz(turn, 1)
    circuit.cx(0, 1)

def texts(circuits):
    return [str([(item.name, item.params) for item in each.data]) for each in circuits]

def run(make):
    # Workers inherit the filter, and their errors reach this process.
    warnings.simplefilter("error", ICZNEWarning)
    try:
        make().run([circuit] * 8, num_processes=2)
        warning = ""
    except ICZNEWarning as error:
        warning = str(error)
    warnings.simplefilter("ignore", ICZNEWarning)
    found, serial = (texts(make().run([circuit] * 8, num_processes=n)) for n in (2, 1))
    return len(set(found)), found == serial, warning.partition(" was copied")[0]

def twirl(seed):
    return texts([TwirlGates(seed=seed)(circuit)])

def staged():
    return StagedPassManager(["own"], own=generate_iczne_pass_manager(3, seed=5))

multiprocessing.set_start_method("fork")
with multiprocessing.Pool(1) as pool:
    made_inside = pool.apply(twirl, [5]) == twirl(5)
json.dump({
    "twirl": run(lambda: PassManager([TwirlGates(seed=5)])),
    "no seed": run(lambda: PassManager([TwirlGates()])),
    "random folds": run(lambda: PassManager([FoldGates(2, seed=5)])),
    "whole folds": run(lambda: PassManager([FoldGates(3, seed=5)])),
    "our manager": run(lambda: generate_iczne_pass_manager(2, seed=5)),
    "as a stage": run(staged),
    "made inside": made_inside,
}, sys.stdout)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_parallel_runs_draw_distinct_circuits_and_warn_if_the_seed_is_lost():
    """Without a seed, two of 8 circuits are equal with a chance below 2^-55."""
    environment = os.environ | {"QISKIT_PARALLEL": "TRUE", "QISKIT_IN_PARALLEL": "FALSE"}
    command = [sys.executable, "-c", PARALLEL]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    # The distinct circuits, whether they are those of a serial run, and the pass that warned.
    assert json.loads(output) == {
        "twirl": [8, False, "TwirlGates"],
        "no seed": [8, False, ""],
        "random folds": [8, False, "FoldGates"],
        "whole folds": [1, True, ""],
        "our manager": [8, True, ""],
        "as a stage": [8, False, "TwirlGates"],
        "made inside": True,
    }
