"""Draw the kinds of circuit that the estimator runs, for the manual.

    python examples/draw_circuits.py [FOLDER]

The drawings are schematic: they leave out the twirls, and fold one layer at a time. They are
written to docs/plots unless a folder is given.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Rectangle

#: The colours of the user's gates, of copies that amplify noise, of the inverse, and of the rest.
OWN, COPY, INVERSE, PLAIN = "#cfe3f7", "#ffd9a0", "#d5ecd0", "#ffffff"
INK = "#222222"
#: The width of a column and the distance between two wires, in inches.
UNIT = 0.46
METER = "meter"


@dataclass(frozen=True)
class Column:
    """Gates that are drawn above one another: one on each of `qubits`, or one across them."""

    label: str
    qubits: tuple[int, ...]
    color: str = OWN
    joint: bool = False


#: A stretch of a circuit, and the caption under it.
Part = tuple[str, Sequence[Column]]


@dataclass(frozen=True)
class Circuit:
    """One line of a drawing. `starts` has the state in which each qubit starts."""

    title: str
    starts: str
    parts: Sequence[Part]

    @property
    def length(self) -> int:
        """The number of columns."""
        return sum(len(columns) for _, columns in self.parts)


#: The user's circuit, with the one-qubit gates a, b, c and the two-qubit gates G and K.
U = [
    Column("a", (0,)),
    Column("G", (0, 1), joint=True),
    Column("b", (1,)),
    Column("K", (1, 2), joint=True),
    Column("c", (2,)),
]


def dagger(column: Column, color: str) -> Column:
    """Return a gate's inverse."""
    label = column.label.removesuffix("†") if "†" in column.label else f"{column.label}†"
    return replace(column, label=label, color=color)


def folded(columns: Sequence[Column], noise_factor: int) -> list[Column]:
    """Replace each two-qubit gate G with G (G† G)^n."""
    result = []
    for column in columns:
        copies = [dagger(column, COPY), replace(column, color=COPY)] * (noise_factor // 2)
        result += [column, *copies] if column.joint else [column]
    return result


def inverse(columns: Sequence[Column]) -> list[Column]:
    """Return the gates that undo these."""
    return [dagger(column, INVERSE) for column in reversed(columns)]


def on_all(label: str, width: int = 3) -> Part:
    """Return the same gate on every qubit, without a caption."""
    return "", [Column(label, tuple(range(width)), PLAIN)]


def there_and_back(title: str, first: Part, second: Part) -> Circuit:
    """Return a circuit that starts from an eigenstate, and is measured in the same basis."""
    return Circuit(title, "000", [on_all("E"), first, second, on_all("E†"), on_all(METER)])


def expectation(title: str, noise_factor: int, starts: str = "000") -> Circuit:
    """Return the user's circuit, folded."""
    caption = "U, folded" if noise_factor > 1 else "your circuit U"
    return Circuit(title, starts, [(caption, folded(U, noise_factor)), on_all(METER)])


def inverted(noise_factor: int) -> Circuit:
    """Return the paper's circuit. The last one-qubit gate would be undone at once."""
    half = folded(U[:-1], noise_factor)
    parts = [("U, folded" if noise_factor > 1 else "U", half), ("its inverse", inverse(half))]
    return Circuit(f"Noise factor {noise_factor}", "000", [*parts, on_all(METER)])


def skeleton(noise_factor: int) -> Circuit:
    """Return the two-qubit gates alone, folded and then undone."""
    half = folded([column for column in U if column.joint], noise_factor)
    caption = "the two-qubit gates, folded" if noise_factor > 1 else "gates"
    title = f"Noise factor {noise_factor}"
    return there_and_back(title, (caption, half), ("their inverse", inverse(half)))


def readout(pattern: str) -> Circuit:
    """Return the circuit that prepares a bit string, which has qubit 0 first."""
    flips = Column("X", tuple(q for q, bit in enumerate(pattern) if bit == "1"), PLAIN)
    title = "Prepare " + ", ".join(pattern)
    return Circuit(title, "000", [("", [flips]), on_all(METER)])


def preparation(noise_factor: int) -> Circuit:
    """Return one circuit of the preparation calibration. At the factor 0 it has no gate."""
    gate = Column("CX", (0, 1), joint=True)
    gates = [gate, *[replace(gate, color=COPY)] * (noise_factor - 1)] if noise_factor else []
    title = f"Noise factor {noise_factor}" if noise_factor else "No gate"
    return Circuit(title, "00", [("", gates), on_all(METER, 2)])


def angle() -> Circuit:
    """Return the circuit that adds up the error of an rzz's angle."""
    gate = Column("rzz", (0, 1), joint=True)
    repeats = [gate, gate, gate, Column("…", (0, 1), "none"), gate]
    parts = [
        ("", [Column("H", (0,), PLAIN)]),
        ("n times rzz(θ)", repeats),
        ("undo nθ", [Column("rz", (0,), PLAIN)]),
        ("", [Column(METER, (0,), PLAIN)]),
    ]
    return Circuit("The upper qubit is measured along X or Y", "00", parts)


#: Each drawing, as rows of circuits that stand side by side.
DRAWINGS = {
    "folded": [[expectation("Noise factor 1", 1)], [expectation("Noise factor 3", 3)]],
    "inverted": [[inverted(1)], [inverted(3)]],
    "skeleton": [[skeleton(1)], [skeleton(3)]],
    "echo": [[there_and_back("Noise factor 1 only", ("the inverse of U", inverse(U)), ("U", U))]],
    "readout": [[readout(pattern) for pattern in ("000", "111", "010", "101")]],
    "preparation": [[preparation(factor) for factor in (0, 1, 5)]],
    "flipped": [[expectation(f"Qubit {q} flipped", 1, s) for q, s in enumerate(("100", "010"))]],
    "angle": [[angle()]],
}


def draw_column(axes: Axes, column: Column, x: float, top: float) -> None:
    """Draw a column's gates. The wire of qubit q lies at the height `top` - q."""
    for qubits in [column.qubits] if column.joint else [(q,) for q in column.qubits]:
        y, height = top - sum(qubits) / len(qubits), len(qubits) - 0.3
        face, edge = (PLAIN, PLAIN) if column.color == "none" else (column.color, INK)
        corner = x - 0.38, y - height / 2
        axes.add_patch(Rectangle(corner, 0.76, height, fc=face, ec=edge, lw=0.8, zorder=2))
        if column.label == METER:
            axes.add_patch(Arc((x, y - 0.13), 0.5, 0.5, theta2=180, color=INK, lw=0.9, zorder=3))
            axes.plot([x, x + 0.2], [y - 0.13, y + 0.2], color=INK, lw=0.9, zorder=3)
        else:
            axes.text(x, y, column.label, ha="center", va="center", color=INK, zorder=3)


def draw_circuit(axes: Axes, circuit: Circuit, left: float, top: float) -> None:
    """Draw a circuit with its title, and with a bracket under each part that has a caption."""
    axes.text(left, top + 0.65, circuit.title, weight="bold", color=INK)
    for qubit, start in enumerate(circuit.starts):
        y = top - qubit
        axes.text(left, y, f"|{start}⟩", va="center", color=INK)
        axes.plot([left + 0.65, left + 0.4 + circuit.length], [y, y], color=INK, lw=0.8, zorder=1)
    x, below = left + 1.4, top - len(circuit.starts) + 0.45
    for caption, columns in circuit.parts:
        for offset, column in enumerate(columns):
            draw_column(axes, column, x + offset, top)
        if caption:
            start, stop = x - 0.38, x + len(columns) - 0.62
            heights = [below + 0.1, below, below, below + 0.1]
            axes.plot([start, start, stop, stop], heights, color=INK, lw=0.8)
            axes.text((start + stop) / 2, below - 0.12, caption, ha="center", va="top", color=INK)
        x += len(columns)


def draw(rows: Sequence[Sequence[Circuit]]) -> Figure:
    """Return a figure of circuits. All figures have the same scale."""
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    top, right = -1.2, 0.0
    for row in rows:
        left = 0.2
        for circuit in row:
            draw_circuit(axes, circuit, left, top)
            left += circuit.length + 1.9
        has_caption = any(caption for circuit in row for caption, _ in circuit.parts)
        top -= len(row[0].starts) + 0.8 + 0.6 * has_caption
        right = max(right, left - 0.6)
    axes.set(xlim=(0, right), ylim=(top + 1.2, 0))
    figure.set_size_inches(UNIT * right, -UNIT * (top + 1.2))
    return figure


def main() -> None:
    """Write every drawing."""
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/plots"
    # With a fixed salt and no date, drawing again gives the same files.
    with matplotlib.rc_context({"svg.hashsalt": "circuits", "font.size": 10}):
        for name, rows in DRAWINGS.items():
            draw(rows).savefig(folder / f"circuit-{name}.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
