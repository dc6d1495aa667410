"""The noise of a line of qubits that measures and branches, as slow and exact density matrices."""

from collections import defaultdict
from itertools import product

import numpy as np
from exact import evaluate
from feedforward.noise import DT
from qiskit.circuit.library import CPhaseGate, RZGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SuperOp
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error


class Densities:
    """A density matrix for each record of bits, with one instruction at a time on the device."""

    def __init__(self, noise):
        self.noise = noise
        state = DensityMatrix([[1]])
        for qubit in noise.qubits:
            state = state.expand(np.diag([1 - qubit.preparation, qubit.preparation]))
        self.states = {(): state}

    def apply(self, channel, qubits):
        channel = SuperOp(channel)
        self.states = {bits: state.evolve(channel, qubits) for bits, state in self.states.items()}

    def wait(self, seconds, but=None):
        for i, q in enumerate(self.noise.qubits):
            if i != but:
                self.apply(thermal_relaxation_error(q.t1, q.t2, seconds), [i])
                self.apply(RZGate(q.detuning * seconds), [i])

    def seconds(self, name, on):
        if name == "cz":
            return self.noise.couplers[min(on)].seconds
        return self.noise.qubits[on[0]].seconds[name]

    def gate(self, operation, on):
        self.wait(self.seconds(operation.name, on) / 2)
        if operation.name == "cz":
            coupler = self.noise.couplers[min(on)]
            self.apply(CPhaseGate(np.pi + coupler.phase), on)
            self.apply(depolarizing_error(16 / 15 * coupler.pauli_error, 2), on)
        else:
            self.apply(operation, on)
            if operation.name != "rz":
                self.apply(depolarizing_error(4 / 3 * self.noise.qubits[on[0]].pulse_error, 1), on)
        self.wait(self.seconds(operation.name, on) / 2)

    def measure(self, name, on):
        self.wait(self.seconds(name, on) / 2)
        before, self.states = self.states, {}
        up, down = self.noise.qubits[on[0]].misread[name]
        for (bits, state), bit in product(before.items(), (0, 1)):
            zero, one = np.sqrt([up, 1 - down] if bit else [1 - up, down])
            recorded = Kraus([np.diag([zero, 0]), np.diag([0, one])])
            self.states[*bits, bit] = state.evolve(recorded, on)
        self.wait(self.seconds(name, on) / 2)

    def reset(self, name, on):
        moves = []
        for before, excited in enumerate(self.noise.qubits[on[0]].left_excited[name]):
            for after, chance in enumerate([1 - excited, excited]):
                moves.append(np.sqrt(chance) * np.outer(np.eye(2)[after], np.eye(2)[before]))
        self.apply(Kraus(moves), on)
        self.wait(self.seconds(name, on), but=on[0])

    def branch(self, operation, on, clbits):
        self.wait(self.noise.latency)
        blocks = [
            [(i.operation, [on[b.find_bit(q).index] for q in i.qubits]) for i in b.data]
            for b in operation.blocks
        ] + [[]]
        blocks = [[gate for gate in block if gate[0].name != "barrier"] for block in blocks]
        lengths = [sum(self.seconds(g.name, qubits) for g, qubits in block) for block in blocks]
        groups, done = defaultdict(dict), {}
        for bits, state in self.states.items():
            read = dict(zip(clbits, bits, strict=False)).get
            groups[1 - evaluate(operation.condition, read)][bits] = state
        for which, self.states in groups.items():
            for gate in blocks[which]:
                self.gate(*gate)
            self.wait(max(lengths) - lengths[which])
            done |= self.states
        self.states = done

    def chances(self, circuit):
        """Return the probability of each record. The bits must be measured in their order."""
        for item in circuit.data:
            on = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if item.name == "if_else":
                self.branch(item.operation, on, circuit.clbits)
            elif item.name.startswith(("measure", "reset")):
                getattr(self, item.name.removesuffix("_2"))(item.name, on)
            elif item.name == "delay":
                self.wait(item.params[0] * DT)
            elif item.name != "barrier":
                self.gate(item.operation, on)
        return np.array([self.states[b].trace().real for b in sorted(self.states)])


def one_at_a_time(circuit):
    """Put a barrier after every instruction, so that `Densities` has the same schedule."""
    spaced = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "if_else":
            blocks = map(one_at_a_time, item.operation.blocks)
            item = item.replace(operation=item.operation.replace_blocks(blocks))
        spaced.append(item)
        spaced.barrier()
    return spaced


def started_together(circuit):
    """Give all qubits an instruction at time 0, since a qubit's decay starts with its first."""
    first = circuit.copy_empty_like()
    first.sx(first.qubits)
    first.barrier()
    return first.compose(one_at_a_time(circuit))


def exact_chances(circuit, noise):
    """Return the probabilities of the records of `started_together(circuit)`."""
    densities = Densities(noise)
    for i, qubit in enumerate(noise.qubits):
        densities.apply(Operator([[1, -1j], [-1j, 1]]) / np.sqrt(2), [i])
        densities.apply(depolarizing_error(4 / 3 * qubit.pulse_error, 1), [i])
    densities.wait(noise.qubits[0].seconds["sx"] / 2)
    return densities.chances(circuit)
