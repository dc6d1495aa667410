"""A method and a calibration of one's own, which need no change to any file of the package."""

from dataclasses import replace

import numpy as np
import pytest
from cases import layer_devices
from helpers import assert_same, turned
from scipy.stats import ttest_ind
from simulator.primitives import DeviceSampler

from qiskit_iczne import ICZNEEstimator, ICZNEJob
from qiskit_iczne.analysis.fit import Fit
from qiskit_iczne.circuits.flat import FlatCircuit
from qiskit_iczne.circuits.operations import Kind
from qiskit_iczne.data import EXPECTATION, CircuitKey, Rows, join_samples
from qiskit_iczne.methods import METHODS, DefaultMethod, Method
from qiskit_iczne.options.own import EXTRAPOLATES
from qiskit_iczne.planning.kinds import KINDS, Calibration, CircuitKind, fold, twirl


@pytest.fixture(autouse=True)
def _forget_the_toys():
    before = [(registry, dict(registry)) for registry in (KINDS, METHODS, EXTRAPOLATES)]
    yield
    for registry, content in before:
        registry.clear()
        registry.update(content)


def on(device, **options):
    return ICZNEEstimator(DeviceSampler(device, 0), {"seed": 0} | options, target=device.target)


def test_a_method_with_a_circuit_a_round_and_a_fit_of_its_own(tmp_path):
    class Sevenfold(CircuitKind):
        number = 100

        def factors(self, noise_factors):
            return {0: 7.0}

        def build(self, pub, plan, noise_factor, variant):
            return twirl(fold(pub.circuit, plan.form, noise_factor), plan)

    class TwoPoints(Method):
        """An exponential through the factors 1 and 7."""

        name = "two points"
        circuits = (EXPECTATION, Sevenfold.number)

        def budgets(self, pubs, options, rules):
            return [replace(each, cap=10**6) for each in super().budgets(pubs, options, rules)]

        def next_round(self, pub, samples, rounds, options):
            return samples.plan, [Rows(0, CircuitKey(100, 0, 0), 48)] if rounds == 1 else []

        def fit(self, noisy):
            far = noisy.readings.by_kind[100]
            power = np.array([7 / 6, -1 / 6])
            points = np.array([noisy.terms.values[0], far.values[0]])
            value = np.sign(points[0]) * np.exp(power @ np.log(np.abs(points)))
            errors = (power / points.T)[..., None] * np.stack(
                [noisy.terms.errors[0], far.errors[0]], 1
            )
            return Fit(value, value**2 * noisy.layout.variance(errors.sum(axis=1)), {})

    job = on(layer_devices.uniform(2, 0.01, 0.02), method="two points").run([(turned(0.0), "IZ")])
    data, metadata = job.result()[0].data, job.result()[0].metadata
    assert data.evs_noise_factors[0] > -0.93
    assert abs(data.evs + 1) < 4 * data.stds < 0.05
    assert (metadata["method"], len(job.sampler_job_ids)) == ("two points", 2)
    assert metadata["total_shots"] == (4 * 16 + 48) * 256
    job.save(tmp_path / "run")
    assert_same(ICZNEJob.load(tmp_path / "run").reanalyze(), job.result())


def test_a_calibration_is_shared_reused_checked_for_drift_and_saved(tmp_path):
    estimates = []

    def flips(rows):
        return np.bitwise_count(rows.bits).mean(axis=(1, 2))

    class GateFlips(Calibration):
        """The bits that forty of the circuit's first two-qubit gate flip."""

        number = 100

        def build(self, pub, plan, noise_factor, variant):
            gate = next(op for op in pub.circuit.ops if op.kind is Kind.TWO)
            return twirl(FlatCircuit([gate] * 40, pub.circuit.gates), plan)

        def estimate(self, recalled, fresh, plan, readout):
            return len(recalled), flips(join_samples([recalled, fresh])).mean()

        def change_chances(self, rows, recent, width):
            return [ttest_ind(flips(rows)[recent], flips(rows)[~recent]).pvalue]

    class WithFlips(DefaultMethod):
        name = "with flips"
        calibrations = (*DefaultMethod.calibrations, GateFlips.number)

        def fit(self, noisy):
            estimates.append(noisy.estimates[100])
            return super().fit(noisy)

    device = layer_devices.uniform(2, 0.004, 0.0)
    estimator = on(
        device, method="with flips", readout="none", total_shots=12288, light_cones=False
    )

    def call(step):
        estimates.clear()
        job = estimator.run([(turned(0.1 * step, n), "IZ") for n in (4 + 2 * step, 30 + 2 * step)])
        assert job.result()[0].metadata["calibration_shots"] > 0
        assert estimates[0] == estimates[1]
        return job, *estimates[0]

    job, recalled, first = call(0)
    assert (recalled, job._run.run_data.shots([100])) == (0, 4096)
    job, recalled, second = call(1)
    assert (recalled, job._run.run_data.shots([100])) == (64, 6 * 64)
    assert second == pytest.approx(first, rel=0.05)
    job.save(tmp_path / "run")
    estimates.clear()
    ICZNEJob.load(tmp_path / "run").reanalyze()
    assert estimates[-1] == (64, second)

    device.gate *= 4  # No PUB has met its skeleton before, so only the toy can notice.
    device._known.clear()
    job, recalled, third = call(2)
    assert (recalled, len(job.sampler_job_ids)) == (0, 2)
    assert third > 2 * first


def test_an_incomplete_method_and_a_number_that_is_taken_are_refused():
    with pytest.raises(TypeError, match="must define fit"):

        class Unfinished(Method):
            name = "unfinished"

    with pytest.raises(ValueError, match="key 0 of ExpectationCircuit"):

        class Clash(CircuitKind):
            number = EXPECTATION
