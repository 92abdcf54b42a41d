"""Programs against plain Python, on random functions and on edge values.

The long mode tries more functions: SSA_FUZZ=20000 SSA_FUZZ_SEED=1 pytest <this file>
"""

import os
import re
import textwrap

import numpy as np
import pytest
from engine.tracing.idioms import OTHERS, TRACED, WORLD

from ssa._engine.tracing.function import ModelFunction
from ssa._engine.tracing.program import TEMPLATES, Program, Structure
from ssa._engine.tracing.tape import Untraceable
from ssa._engine.tracing.trace import trace
from ssa._support.calls import components, context

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 3.0, 0.1, 0.3, 2.5, -1.5, np.pi, 710.0, -750.0]
EDGES += [1e-200, 1e17, 1e200, -1e200]
EXACT = {"negative", "absolute", "real", "where", "minimum", "maximum", "floor", "ceil", "rint"}
EXACT |= {"trunc", "sign", "unsigned", "copysign", "take"}
SUMS = r"@|dot|inner|sum|mean|var|std"  # NumPy is free to choose their order
pytestmark = pytest.mark.filterwarnings("ignore")


def lines(idiom):
    return idiom if re.search(r"\by = ", idiom) else f"y = {idiom}"


def define(body):
    source = "def f(x, *, time, params=None):\n    v, w, a, b = x[:3], x[3:], x[0], x[3]\n"
    names = dict(WORLD)
    exec(source + textwrap.indent(f"{body}\nreturn y", "    "), names)
    return names["f"]


def points(rng, count):
    edges = rng.choice(EDGES, (count, 6))
    ordinary = rng.random((count, 1)) * 0.8 > rng.random((count, 6))
    return np.where(ordinary, rng.normal(0, 2, (count, 6)), edges)


def feeding_an_index(structure):
    refs = set()
    for ref, (operation, *operands) in reversed(list(enumerate(structure.nodes, structure.inputs))):
        if operation == "take" or ref in refs:
            refs.update(operands[:1] if operation == "take" else operands)
    return refs


def values_of(refs, program, inputs):
    structure = Structure(*program.structure[:3], tuple(refs))
    return np.array(Program(structure, program.constants, program.table)(inputs), float)


def adds_opposite_infinities(program, inputs):
    """That gives NaN, where a sum in another order, or with fused products, gives an infinity."""
    nodes = program.structure.nodes
    terms = [ref for operation, *refs in nodes if operation == "add" for ref in refs]
    pairs = values_of(terms, program, inputs).reshape(-1, 2)
    return (np.isinf(pairs[:, 0]) & (pairs[:, 0] == -pairs[:, 1])).any()


def shaken(program, inputs, rng):
    """The outputs if every rounded result were off in its last bits."""
    constants, indices = list(program.constants), feeding_an_index(program.structure)
    nodes, place, first = [], {}, program.structure.inputs
    for ref, (operation, *operands) in enumerate(program.structure.nodes, first):
        count = 1 if operation == "take" else len(operands)
        nodes.append((operation, *(place.get(x, x) for x in operands[:count]), *operands[count:]))
        is_flag = any(sign in TEMPLATES.get(operation, "") for sign in "<>=&|^~")
        if operation not in EXACT and not is_flag and ref not in indices:
            constants.append(1 + rng.choice([-1, 0, 1]) * 1e-15)
            nodes.append(("multiply", first + len(nodes) - 1, -len(constants)))
        place[ref] = first + len(nodes) - 1
    outputs = tuple(place.get(ref, ref) for ref in program.structure.outputs)
    structure = Structure(first, len(constants), tuple(nodes), outputs)
    return np.array(Program(structure, np.array(constants), program.table)(inputs), float)


def agree(found, expected, slack=0.0):
    return np.isclose(found, expected, 1e-9, 1e-300 + slack, equal_nan=True).all()


def compare(body, rng, count, *, forgive_rounding=False):
    """Fails if the traced function differs from the plain one. Returns why it is a black box."""
    function = define(body)
    # With params, zeros and ones are not simplified away.
    options = {"time": 0, "params": 0} if rng.random() < 0.2 else {"time": 0}
    try:
        program, _ = trace(function, [6], options, any_time=True)
    except Untraceable as reason:
        return str(reason)
    plain = ModelFunction("f", function, ["x"])
    inputs = np.c_[points(rng, count), rng.choice([0, 1, 2, 3, 7, 100_000], count)]
    with np.errstate(all="ignore"):
        together = np.array([np.broadcast_to(y, count) for y in program(inputs.T)], float).T
        for point, traced in zip(inputs, together, strict=True):
            found = traced
            expected = plain(point[:6], now=context(int(point[6]), None))
            if re.search(SUMS, body) and found.shape == expected.shape:
                # Whether an overflowing sum is infinite or NaN depends on its order, too.
                found = np.where(np.isfinite(found) | np.isfinite(expected), found, expected)
            if agree(found, expected):
                continue
            if forgive_rounding:
                if re.search(SUMS, body) and adds_opposite_infinities(program, point):
                    continue
                if not all(agree(shaken(program, point, rng), traced) for _ in range(40)):
                    continue
            elif agree(found, expected, 1e-15 * np.abs(point).max()) and re.search(SUMS, body):
                continue
            pytest.fail(f"{body}\nat {point.tolist()}\ntraced {found}\nplain  {expected}")
    return ""


def test_each_listed_idiom_is_traced_and_means_the_same():
    rng = np.random.default_rng(0)
    obstacles = {idiom: compare(lines(idiom), rng, 150) for idiom in TRACED}
    assert {idiom: reason for idiom, reason in obstacles.items() if reason} == {}


def test_no_other_idiom_is_traced_with_another_meaning():
    rng = np.random.default_rng(0)
    assert sum(bool(compare(lines(idiom), rng, 150)) for idiom in OTHERS) > len(OTHERS) / 2


def random_body(rng):
    """A few idioms, each fed by the last ones, some in branches that are rarely taken."""
    parts, now = [], context(1, None)
    for _ in range(rng.integers(2, 5)):
        idiom = lines(str(rng.choice(OTHERS if rng.random() < 0.03 else TRACED)))
        try:
            with np.errstate(all="ignore"):
                result = define(idiom)(np.linspace(0.2, 0.7, 6), time=now["time"])
        except (TypeError, ValueError, ArithmeticError, LookupError):
            continue
        if np.isscalar(result):
            idiom += f"\n{rng.choice(['a', 'b'])} = y"
        elif isinstance(result, np.ndarray) and result.shape == (3,):
            idiom += rng.choice(["\nv = y", "\nw = y", "\na, b = y[:2]"])
        elif isinstance(result, np.ndarray) and len(components(result)) > 1:
            idiom += "\na, b = y.ravel()[:2]"
        if rng.random() < 0.3:
            test = rng.choice(["x[1] > 2.2", "x[4] == 0", "a < -1", "time == 7", "not b > 0"])
            idiom = f"if {test}:\n{textwrap.indent(idiom, '    ')}"
        parts.append(idiom)
    return "\n".join([*parts, "y = a, b, v, w"])


def test_random_functions_mean_the_same():
    count, seed = int(os.environ.get("SSA_FUZZ", 300)), int(os.environ.get("SSA_FUZZ_SEED", 0))
    generators = (np.random.default_rng([seed, index]) for index in range(count))
    traced = sum(not compare(random_body(x), x, 40, forgive_rounding=True) for x in generators)
    assert traced > 0.7 * count
