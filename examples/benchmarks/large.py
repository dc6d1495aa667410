"""Measure the memory that a large Hamiltonian takes, from its PUB to its encoded jobs and result.

    python examples/benchmarks/large.py [--quick]

Each case runs in a fresh process, on Linux. Times are CPU seconds, and the peak is that of the
whole process, with Python, Qiskit and the backend.
"""

from __future__ import annotations

import operator
from functools import partial

from cases import large_hamiltonian
from harness import commands

#: The qubits, CZ gates and Pauli terms of each case, and whether the Sampler decouples it.
CASES = [(26, 1700, 1000, False), (24, 374, 500, True)]
QUICK_CASES = [(4, 12, 10, False)]
HEADER = [
    "",
    "jobs",
    "MB sent",
    "largest job, MB",
    "`prepare`, s",
    "draw and encode, s",
    "`analyze`, s",
    "peak GB when all is encoded",
    "peak GB after `analyze`",
]


def main() -> None:
    """Run the cases and write the table."""
    args = commands.parser(__doc__).parse_args()
    cases = QUICK_CASES if args.quick else CASES
    work = [partial(large_hamiltonian.run, *case) for case in cases]
    found = commands.spread(operator.call, work, 1, "large", fresh=True)
    rows = []
    for (width, gates, terms, decoupled), steps in zip(cases, found, strict=True):
        rows.append(
            [
                f"{width} qubits, {gates:,} CZ, {terms:,} terms" + ", decoupled" * decoupled,
                *(f"{steps['send'][name]:,.0f}" for name in ("jobs", "megabytes", "largest")),
                *(f"{figures['seconds']:.0f}" for figures in steps.values()),
                *(f"{steps[name]['peak'] / 1e3:.2f}" for name in ("send", "analyze")),
            ]
        )
    commands.publish("large", commands.table(HEADER, rows), args.quick)


if __name__ == "__main__":
    main()
