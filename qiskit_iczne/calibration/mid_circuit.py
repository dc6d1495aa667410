"""The mid-circuit calibration, which measures the noise of a dynamic circuit's events.

It runs the very measurements and resets that the circuit uses, its *instruments*. Those that run
together are a *setting*. Each setting has two circuits, which run at two noise factors.

The *waiting circuit* repeats the setting a few times, with the circuit's share of ``if`` between.
The other qubits wait in an eigenstate of Z, X or Y, and are turned back at the end. This is the
inverted circuit of the waits: it shows how strong their noise is, and whether folding scales it.
It also shows how often a reset leaves |1⟩, and how often a measurement flips its qubit.

The *parity circuit* measures a known state λ times, and takes the parity of the outcomes, as an
amplified ``if`` does. The parity is wrong with the chance λm + δ. Extrapolation removes m, but not
the *offset* δ, which comes from flips of the qubit. A flip spoils the parity if an odd number of
copies follow it. So if the qubit flips with the chance a just before each copy, and b just after,
the parity is wrong with the chance a(λ + 1)/2 + b(λ - 1)/2, and δ = (a - b)/2. A term may need the
outcome times the Z that is left on the qubit. Then the other flips count, and it feels -δ.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..analysis.values import Doubt, ErrorLayout, NoisyValues, RowReader, ValuesByFactor
from ..circuits.exposure import list_instruments
from ..circuits.twirling import TwirledCircuit
from ..data import Budget, CircuitKey, Plan, Samples, join_samples
from ..observables import Z
from ..options import ICZNEOptions
from ..planning.kinds import Calibration, check_array, twirl
from ..planning.pub import Pub
from ..planning.shots import apportion
from ..readout_errors import ReadoutErrors
from .mid_circuit_noise import FACTORS, MidCircuitNoise, ReturnedBits
from .mid_circuit_setup import AXES, BASES, FROM_ONE, Setting, Setup, choose_setup
from .pairs import affordable_rows
from .statistics import change_chance, count_ones

MID_CIRCUIT = 8
#: The calibration's rows, as a share of a parameter set's own, for a term that feels one reading.
#: The share grows with the root of their number, which keeps the two errors in balance.
_SHARE_OF_ONE_READING, MOST_MID_CIRCUIT_SHARE = 0.14, 0.5
#: The claims of a setting's circuits on those rows, by factor and basis.
_CLAIMS = np.array([[1, 1, 1, 3, 3], [1, 1, 1, 1.3, 1.3]])
#: The entry of `Plan.arrays` with the seconds that one run of each setting takes.
_SECONDS = "setting_seconds"


def setup_of(plan: Plan) -> Setup:
    """Return the setup of a plan that has the calibration."""
    return Setup.unpack(plan.calibrations[MID_CIRCUIT].setup)


def exposure_to(name: str, plan: Plan) -> np.ndarray:
    """Return a field of the `Exposure` of a plan that has the calibration."""
    return plan.arrays[f"exposure_to_{name}"]


def _shapes_of_exposure(plan: Plan, resets: int) -> dict[str, tuple[int, ...]]:
    """Return the fields of `Exposure` that a plan keeps, each with its shape."""
    (terms, qubits), instruments = plan.observables.terms.shape, len(setup_of(plan).qubits)
    return dict.fromkeys(("outcomes", "states", "signed"), (terms, instruments)) | {
        "resets": (terms, resets),
        "reset_instruments": (resets,),
        "wrong_starts": (terms, qubits),
        "waiting": (terms, AXES, qubits),
        "gates": (terms,),
        "single": (terms,),
    }


def doubts_of_resets(noisy: NoisyValues) -> tuple[Doubt, ...]:
    """Return how far the resets shift each term, for a fit that leaves their errors in.

    The measured errors lack the preparation error, which is small beside them.
    """
    if MID_CIRCUIT not in noisy.estimates:
        return ()
    errors = noisy.estimates[MID_CIRCUIT].resets.values.clip(0)
    by_reset = errors[exposure_to("reset_instruments", noisy.plan).astype(int)]
    losses = 2 * exposure_to("resets", noisy.plan)[noisy.term_numbers] @ by_reset
    signals = np.abs(noisy.terms.values[0] - noisy.observables.mixed_values)
    return (Doubt(np.expm1(np.minimum(losses, 3)) * signals, "mid_circuit_error"),)


class MidCircuitCalibration(Calibration):
    """Its setup is a packed `Setup`, and its estimate is a `MidCircuitNoise`."""

    number = MID_CIRCUIT
    enough_to_reuse = 0.5

    def setup(self, pub: Pub, options: ICZNEOptions) -> tuple[int, ...] | None:
        """Return the setup if the circuit has measurements or resets that folding repeats."""
        setup = choose_setup(pub) if pub.form.events else None
        return None if setup is None else setup.pack()

    def join(self, plan: Plan, pub: Pub, budget: Budget, options: ICZNEOptions) -> Plan:
        """Add the terms' exposure, and how long the qubits wait in the calibration."""
        plan = super().join(plan, pub, budget, options)
        if not plan.runs(MID_CIRCUIT):
            return plan
        setup, exposure = setup_of(plan), vars(pub.exposure)
        arrays = {f"exposure_to_{n}": exposure[n] * 1.0 for n in _shapes_of_exposure(plan, 0)}
        repeats = (Setting(pub, plan, setup, s).layers() for s in range(setup.num_settings))
        arrays[_SECONDS] = np.array([sum(map(pub.noise.length_of_wave, each)) for each in repeats])
        return replace(plan, arrays=plan.arrays | arrays)

    def check_saved(self, plan: Plan) -> None:
        """Check that the setup is of the plan's qubits, and that the arrays fit it."""
        setup, places = setup_of(plan), exposure_to("reset_instruments", plan)
        for name, shape in _shapes_of_exposure(plan, places.size).items():
            check_array(plan, f"exposure_to_{name}", *shape)
        check_array(plan, _SECONDS, setup.num_settings)
        if not (
            setup.repeats > 0
            and len({*setup.settings}) == setup.num_settings
            and setup.settings.min() == 0
            and {*setup.qubits} <= {*plan.qubits}
            and {*places} <= {*np.flatnonzero(setup.resets)}
            and plan.arrays[_SECONDS].min() > 0
        ):
            raise ValueError("The mid-circuit calibration has an impossible setup.")

    def sharing_key(self, pub: Pub, plan: Plan) -> Hashable:
        """Tell ``measure`` from ``measure_2`` too."""
        return super().sharing_key(pub, plan), *list_instruments(pub.circuit)

    def factors(self, noise_factors: Sequence[float]) -> dict[int, float]:
        """Return its own two factors."""
        return dict(enumerate(FACTORS))

    def variants(self, pub: Pub, noise_factor: float, setup: tuple[int, ...] = ()) -> int:
        """Give each circuit a template."""
        return Setup.unpack(setup).num_settings + Setup.unpack(setup).num_parities

    def variant_of(self, ranks: np.ndarray, bases: np.ndarray, variants: int) -> np.ndarray:
        """Count the waiting circuits up from the first variant, the others down from the last."""
        settings, own = np.divmod(bases, BASES)
        return np.where(own < AXES, settings, variants - 1 - settings)

    def build(self, pub: Pub, plan: Plan, noise_factor: float, variant: int) -> TwirledCircuit:
        """Return a setting's waiting circuit or its parity circuit, twirled."""
        setup = setup_of(plan)
        if variant < setup.num_settings:
            return twirl(Setting(pub, plan, setup, variant).waiting_circuit(noise_factor), plan)
        setting = Setting(pub, plan, setup, setup.num_settings + setup.num_parities - 1 - variant)
        return twirl(setting.parity_circuit(round(noise_factor)), plan)

    def starts(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Flip the measured qubits in the parity circuit that starts from |1⟩."""
        settings, own = np.divmod(bases, BASES)
        return (setup_of(plan).busy(plan)[settings] & (own == FROM_ONE)[:, None]).astype(np.uint8)

    def endings(self, plan: Plan, sets: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Measure the waiting qubits along the row's axis, and all others along Z."""
        settings, own = np.divmod(bases, BASES)
        axes = np.where(own < AXES, own + 1, 0)
        return (axes[:, None] * ~setup_of(plan).busy(plan)[settings]).astype(np.uint8)

    def rows(self, pub: Pub, plan: Plan, budget: Budget) -> dict[CircuitKey, int]:
        """Return its share of a parameter set's rows, and at least two rows of each circuit."""
        keys = [CircuitKey(MID_CIRCUIT, f, b) for f in (0, 1) for b in setup_of(plan).bases()]
        claims = np.array([_CLAIMS[key.factor, key.basis % BASES] for key in keys])
        share = _SHARE_OF_ONE_READING * max(pub.exposure.readings.max(), 1) ** 0.5
        rows, _ = affordable_rows(pub, budget, share, MOST_MID_CIRCUIT_SHARE)
        return dict(zip(keys, apportion(max(rows, 2 * len(keys)), claims, 2).tolist(), strict=True))

    def estimate(
        self, recalled: Samples, fresh: Samples, plan: Plan, readout: ReadoutErrors
    ) -> MidCircuitNoise:
        """Return the errors of the instruments and of the waits."""
        setup, usable = setup_of(plan), ~readout.faulty
        bits, layout = self._read(join_samples([recalled, fresh]), plan, readout)
        places, waits = np.searchsorted(plan.qubits, setup.qubits), ~setup.busy(plan) & usable
        return ReturnedBits(bits, layout, setup, places, usable, waits).noise(plan.arrays[_SECONDS])

    def _read(
        self, rows: Samples, plan: Plan, readout: ReadoutErrors
    ) -> tuple[ValuesByFactor, ErrorLayout]:
        """Return each qubit's ⟨Z⟩ in each basis. No final readout has a part in a parity."""
        width, bases = len(plan.qubits), np.array(setup_of(plan).bases())
        started = np.packbits(self.starts(plan, rows.sets, rows.bases), axis=1, bitorder="little")
        rows = replace(rows, bits=rows.bits ^ started[:, None, ::-1])
        terms = np.tile(Z * np.eye(width, dtype=np.uint8), (len(bases), 1)), bases.repeat(width)
        corrected, raw = (
            RowReader({MID_CIRCUIT: terms}, plan, errors).read(rows)
            for errors in (readout, ReadoutErrors.perfect(width))
        )
        bits, parities = corrected.by_kind[MID_CIRCUIT], terms[1] % BASES >= AXES
        for name, array in vars(bits).items():
            array[:, parities] = getattr(raw.by_kind[MID_CIRCUIT], name)[:, parities]
        return bits, corrected.layout

    def check_rows(self, plan: Plan, rows: float, call: int) -> dict[CircuitKey, int]:
        """Return one row of each setting's last circuit, at the factor that shows a change best."""
        last = {basis // BASES: basis for basis in setup_of(plan).bases()}
        return {CircuitKey(MID_CIRCUIT, 1, basis): 1 for basis in last.values()}

    def change_chances(self, rows: Samples, recent: np.ndarray, width: int) -> list[float]:
        """Test for a change in the flipped bits."""
        return [change_chance(count_ones(rows), rows, recent)]
