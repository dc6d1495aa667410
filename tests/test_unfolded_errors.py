"""The errors that folding does not repeat: a wrong start, a wrong angle, and a broken gate."""

import copy

import numpy as np
import pytest
from helpers import Spy, assert_close, assert_same, by_template, codes, estimate, noisy
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeFractionalBackend
from service import Server, Service
from unfolded import AerDevice, StimDevice, ghz_from_the_middle, line

from qiskit_iczne import ICZNEEstimator, ICZNEJob, ICZNEWarning
from qiskit_iczne.calibration.statistics import pool

#: Few rows of many shots, which Aer simulates quickly.
FEW_ROWS = {"total_shots": 200_000, "shots_per_twirl": 1600}
FRACTIONAL = line(2, ("cz", "rzz"))


def native(circuit, target):
    layout = list(range(circuit.num_qubits))
    return transpile(circuit, target=target, initial_layout=layout, optimization_level=1)


def exact(*pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


def precession(angle, gate="rzz", steps=8):
    """⟨X⟩ of the first qubit is cos(steps · angle), so a wrong angle adds up."""
    circuit, turned = QuantumCircuit(2), [0, 1] * (gate == "rxx")
    for qubit in (0, *turned):
        circuit.h(qubit)
    for _ in range(steps):
        getattr(circuit, gate)(angle, 0, 1)
        circuit.barrier()
    for qubit in turned:
        circuit.h(qubit)
    return native(circuit, line(2, ("cz", gate)))


def test_pooling_keeps_sharp_estimates_and_averages_noisy_ones():
    measured = np.array([0.001, 0.004, 0.03])
    sharp = pool(measured, np.full(3, 1e-6), 0.002)
    assert sharp.values == pytest.approx(measured, abs=1e-7)
    assert sharp.deviations == pytest.approx(1e-6 * np.eye(3), abs=1e-8)
    rng = np.random.default_rng(0)
    vague = pool(rng.normal(0.003, 0.002, 100), np.full(100, 0.002), 0.002)
    # The mean of 100 estimates has a tenth of their error.
    assert np.linalg.norm(vague.deviations.mean(axis=0)) == pytest.approx(0.0002, rel=0.1)
    assert vague.values == pytest.approx(np.full(100, 0.003), abs=0.002)


def test_the_ends_of_a_long_ghz_state_lose_their_bias():
    target = line(40, error=0.002)
    pub = native(ghz_from_the_middle(40), target), "Z" + "I" * 38 + "Z"
    results = [
        estimate(StimDevice(0.002, 0.002), *pub, target=target, total_shots=100_000, **options)
        for options in ({"extra_calibrations": False}, {})
    ]
    # The term depends on the start of 39 qubits, and on the readout of two.
    assert_close(results[0].data, 0.996**37, max_std=0.01)
    assert_close(results[1].data, 1, sigmas=3, max_std=0.013)
    before, after = (r.metadata["total_shots"] + r.metadata["calibration_shots"] for r in results)
    assert 1.1 * before < after <= 4 / 3 * before


@pytest.mark.parametrize("gate", ["cz", "cx", "ecr", "rzz"])
def test_a_parity_that_depends_on_one_start_loses_its_bias(gate):
    circuit, target = QuantumCircuit(4), line(4, (gate,))
    circuit.ry(np.pi / 6, 0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    isa = native(circuit, target)
    result = estimate(AerDevice(start=0.03), isa, "XXXX", target=target, **FEW_ROWS)
    assert_close(result.data, 0.5, sigmas=3.5, max_std=0.01)  # Uncorrected, it is 0.6.


@pytest.mark.filterwarnings("ignore:(?s).*fit disagrees")
def test_uneven_starts_are_corrected_where_no_prediction_is_exact():
    circuit, angle = QuantumCircuit(3), Parameter("angle")
    for layer in range(3):
        circuit.ry(angle + layer / 3, range(3))
        circuit.cx([0, 1], [1, 2])
    pub = circuit, [["ZII"], ["IZZ"], ["ZZZ"], ["000"]], [[0.1], [0.8]]
    expected = exact(circuit, [["ZII"], ["IZZ"], ["ZZZ"], ["III"]], pub[2])
    expected[3] = [abs(Operator(circuit.assign_parameters(v)).data[0, 0]) ** 2 for v in pub[2]]
    device, target = AerDevice(start=[0.04, 0.005, 0.02]), line(3)
    estimator = ICZNEEstimator(device, {"seed": 1, **FEW_ROWS}, target=target)
    job = estimator.run([(native(circuit, target), *pub[1:])])
    assert_close(job.result()[0].data, expected, sigmas=3.5, max_std=0.012)
    # The paper's methods leave the preparation error in.
    paper = job.reanalyze("standard")[0].data
    assert (np.abs(paper.evs - expected) / paper.stds).max() > 5


def test_the_calibrations_shots_follow_the_dependence():
    def extra_shots(observable, **options):
        estimator = ICZNEEstimator(Spy(), options, target=line(20))
        circuit = native(ghz_from_the_middle(20), line(20))
        return estimator.prepare([(circuit, observable)]).calibration_shots - 4096

    near, far = "I" * 8 + "ZZ" + "I" * 10, "Z" + "I" * 18 + "Z"
    assert 0 < 2 * extra_shots(near) < extra_shots(far) <= 4096
    assert extra_shots("I" * 19 + "X") == 0  # It is 0 from any start.
    assert extra_shots(far, extra_calibrations=False) == extra_shots(far, method="fidelity") == 0


def test_the_calibrations_are_shared_and_reused():
    device = AerDevice(start=0.02, turn=lambda angle: 1.03 * angle)
    estimator = ICZNEEstimator(device, {"seed": 1, **FEW_ROWS}, target=FRACTIONAL)
    first = estimator.run([(precession(0.6), "IX"), (precession(0.98), "IX")]).result()
    assert len(device.jobs) == 2
    assert first[0].metadata["calibration_shots"] == first[1].metadata["calibration_shots"]
    again = estimator.run([(precession(0.2), "IX")]).result()[0]
    assert len(device.jobs) == 3
    assert again.metadata["calibration_shots"] < first[0].metadata["calibration_shots"] / 10
    for result, angle in zip([*first, again], (0.6, 0.98, 0.2), strict=True):
        assert_close(result.data, np.cos(8 * angle), sigmas=3.5, max_std=0.015)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?s).*wrong angle")
@pytest.mark.parametrize("pair", [(0, 1), (1, 2)])
def test_the_next_call_sees_that_the_angle_of_any_one_pair_has_drifted(pair):
    circuit = QuantumCircuit(4)
    circuit.h(1)
    for qubit in [0, 2, 1] * 8:  # Qubit 1 precesses by 16 · 0.3 in all.
        circuit.rzz(0.3, qubit, qubit + 1)
    target, device = line(4, ("cz", "rzz")), AerDevice()
    pub = native(circuit, target), "IIXI"
    estimator = ICZNEEstimator(device, {"seed": 1, "light_cones": False, **FEW_ROWS}, target=target)
    estimator.run([pub]).result()
    device.turn, device.turned_pairs = (lambda angle: 1.05 * angle), [pair]
    drifted, later = (estimator.run([pub]).result()[0] for _ in range(2))
    assert drifted.metadata["reused_shots"] == 0 < later.metadata["reused_shots"]
    assert abs(drifted.data.evs - np.cos(4.8)) < 3.5 * drifted.data.stds
    assert_close(later.data, np.cos(4.8), sigmas=3.5, max_std=0.02)


def test_on_aer_the_angle_is_measured_with_the_label_that_its_noise_goes_by():
    noise, circuit = NoiseModel(["rz", "sx", "x", "cx", "rzz"]), QuantumCircuit(2)
    noise.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(0.02).to_matrix()), ["slow"])
    circuit.h(0)
    for _ in range(10):
        circuit.append(RZZGate(0.4, label="slow"), [0, 1])
    assert_close(
        estimate(AerSimulator(noise_model=noise), circuit, "IX").data, np.cos(4), max_std=0.02
    )


@pytest.mark.parametrize(
    ("gate", "turn"),
    [
        ("rzz", lambda angle: 1.03 * angle),
        ("rzz", lambda angle: 0.98 * angle - 0.01),
        ("rxx", lambda angle: angle + 0.02),
    ],
)
def test_a_sweep_of_wrong_angles_is_corrected(gate, turn):
    angles, device = np.array([0.2, 0.6, 1.37]), AerDevice(turn=turn)
    circuit, target = precession(2 * Parameter("half"), gate), line(2, ("cz", gate))
    result = estimate(device, circuit, "IX", angles[:, None] / 2, target=target, **FEW_ROWS)
    assert np.abs(np.cos(8 * turn(angles)) - np.cos(8 * angles)).max() > 0.15
    assert_close(result.data, np.cos(8 * angles), sigmas=3.5, max_std=0.012)


@pytest.mark.filterwarnings("ignore:(?s).*wrong angle")
def test_angles_stay_in_range_and_what_is_left_is_in_the_bar():
    device = AerDevice(turn=lambda angle: 0.99 * angle)
    result = estimate(device, precession(1.57, steps=7), "IX", target=FRACTIONAL, **FEW_ROWS)
    assert_close(result.data, np.cos(7 * 1.57), sigmas=2.5, max_std=0.1)
    assert abs(result.data.evs - np.cos(7 * 1.57)) > 0.08
    for pub in device.jobs[1]:
        bound = pub.parameter_values.bind(pub.circuit, (0,))
        assert all(0 <= i.params[0] <= np.pi / 2 for i in bound.data if i.name == "rzz")


def test_prepare_has_one_round_and_puts_the_angle_into_the_bar():
    device = AerDevice(turn=lambda angle: 1.03 * angle)
    estimator = ICZNEEstimator(device, {"seed": 1, **FEW_ROWS}, target=FRACTIONAL)
    experiment = estimator.prepare([(precession(0.98), "IX")])
    assert ("angles", np.pi / 8) in by_template(experiment)
    with pytest.warns(ICZNEWarning, match="wrong angle"):
        (result,) = experiment.analyze(device.run(experiment.sampler_pubs).result())
    assert codes(result) == ["angle_error"]
    assert_close(result.data, np.cos(8 * 0.98), sigmas=2.5, max_std=0.2)


def test_the_circuits_follow_their_tuning_after_a_batch_closes_or_a_run_is_loaded(tmp_path):
    server = Server(FakeFractionalBackend)
    backend, server.hold = Service(server).backend(use_fractional_gates=True), True
    circuit = transpile(precession(0.6, steps=2), backend, initial_layout=[0, 1])
    with Batch(backend) as batch:
        job = ICZNEEstimator(batch, {"seed": 1, "default_shots": 1024}).run([(circuit, "IIIIX")])
    job.save(tmp_path / "run")
    assert len(server.jobs) == 1
    server.hold = False
    server.release()
    for each in (job, ICZNEJob.load(tmp_path / "run", Service(server))):
        assert_close(each.result(60)[0].data, np.cos(1.2))
    job.save(tmp_path / "run")
    assert_same(ICZNEJob.load(tmp_path / "run").reanalyze(), job.result())


def test_a_broken_gate_is_named_and_flags_only_what_depends_on_it():
    device = noisy(4)
    target = copy.deepcopy(device.device.target)
    for pair in {(2, 3), (3, 2)} & target["cx"].keys():
        target.update_instruction_properties("cx", pair, InstructionProperties(error=1.0))
    circuit = QuantumCircuit(4)
    circuit.cx([0, 1, 2], [1, 2, 3])
    estimator = ICZNEEstimator(device, {"seed": 1}, target=target)
    estimator.prepare([(circuit, "IIZI")])  # The gate is outside the light cone.
    with pytest.warns(ICZNEWarning, match=r"broken: 'cx' on qubits \(2, 3\)"):
        job = estimator.run([(circuit, ["ZIII", "IIZI"])])
    with pytest.warns(ICZNEWarning, match="reports as broken"):
        (result,) = job.result()
    assert result.data.reliable.tolist() == [False, True]
    assert "broken_gate" in codes(result)


def test_prepare_names_the_broken_gate_of_a_real_calibration():
    backend = FakeFez()
    circuit = QuantumCircuit(backend.num_qubits)
    circuit.cz(range(22, 28), range(23, 29))
    circuit.sx(range(22, 29))
    with pytest.warns(ICZNEWarning, match=r"broken: 'cz' on qubits \(27, 28\)"):
        ICZNEEstimator(backend).prepare([(circuit, "Z".ljust(29, "I").rjust(156, "I"))])


def test_an_adaptive_run_grows_its_preparation_calibration():
    target, options = line(12, error=0.002), {"adaptive": True, "shots_per_twirl": 500}
    pub = native(ghz_from_the_middle(12), target), "Z" + "I" * 10 + "Z"
    result = estimate(StimDevice(0.005, 0.002), *pub, target=target, precision=0.006, **options)
    assert_close(result.data, 1, sigmas=3.5, max_std=0.006)  # Uncorrected, it is 0.91.


def test_a_budget_without_room_for_the_angles_allows_for_a_typical_error():
    device = AerDevice(turn=lambda angle: 1.005 * angle)
    options = {"default_shots": 100_000, "num_twirls": 1, "target": FRACTIONAL}
    result = estimate(device, precession(0.98), "IX", **options)
    assert len(device.jobs) == 1
    assert_close(result.data, np.cos(8 * 0.98), sigmas=2.5)
    assert result.data.stds_floor > 0.02
