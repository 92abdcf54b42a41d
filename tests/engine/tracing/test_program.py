"""Every operation that a program can hold means the same in numba as in NumPy."""

import itertools

import numba
import numpy as np

from ssa._engine.kernels import helpers
from ssa._engine.tracing.program import TEMPLATES, Program, Structure

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 2.5, 3.0, 0.1, -0.3, 710.0, -750.0, 5e-324]
EDGES += [1e-200, 1e17, 1e308, -1e308, np.inf, -np.inf, np.nan]


def test_numba_and_numpy_agree_on_edge_values():
    nodes = [("less", 0, 1), ("truth", 1)]  # the truth values 2 and 3
    operands = dict.fromkeys(("and", "or", "xor", "not", "real"), (2, 3)) | {"where": (2, 0, 1)}
    for name, template in TEMPLATES.items():
        nodes.append((name, *operands.get(name, (0, 1))[: template.count("{}")]))
    structure = Structure(2, 0, tuple(nodes), tuple(range(4, 2 + len(nodes))))
    lines = []

    def write(operation, *operands):
        lines.append(f"v{len(lines)} = {TEMPLATES[operation].format(*operands)}")
        return f"v{len(lines) - 1}"

    outputs = structure.walk(write, ["a", "b"], [])
    names = {"where": helpers.where, "np": np}
    answer = f"return {', '.join(f'{output} * 1.0' for output in outputs)}"
    exec("\n    ".join(["def run(a, b):", *lines, answer]), names)
    compiled = numba.njit(error_model="numpy")(names["run"])

    pairs = np.array(list(itertools.product(EDGES, repeat=2)))
    with np.errstate(all="ignore"):
        expected = np.array(Program(structure, np.zeros(0), np.zeros(0))(pairs.T), float)
    found = np.transpose([compiled(a, b) for a, b in pairs])
    wrong = ~np.isclose(found, expected, 1e-14, 0, equal_nan=True)
    # Which of two equal zeros NumPy's minimum returns depends on the processor.
    has_sign = np.array([name not in ("minimum", "maximum") for name in TEMPLATES])[:, None]
    wrong |= has_sign & (expected == 0) & (np.signbit(found) != np.signbit(expected))
    assert {
        name: pairs[row][:3].tolist()
        for name, row in zip(TEMPLATES, wrong, strict=True)
        if row.any()
    } == {}
