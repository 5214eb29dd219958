"""The share of small random faults in lossml_udfs that the Spark-free tests catch.

    python benchmarks/mutants.py --commit eb6785c --seed 0 --count 150 > before.txt
    python benchmarks/mutants.py --seed 0 --count 150 --skip-caught before.txt

The faults are Cosmic Ray's, made in a temporary copy of the commit. A first run notes which
functions each test enters. A mutant then meets only the tests that reach it, quickest first, in a
fork of a process that has the libraries loaded. It needs Linux.
"""

import argparse
import importlib
import json
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.provider import OperatorProvider

ROOT, SOURCE = Path(__file__).resolve().parents[1], Path("udfs/lossml_udfs")
# Slips that a person could make. Most other swaps, such as << for +, only raise a TypeError.
SWAPS = {
    "ReplaceBinaryOperator_": "Add_Sub Sub_Add Mul_Div Div_Mul FloorDiv_Mul Mod_FloorDiv Pow_Mul "
    "BitAnd_BitOr BitOr_BitAnd BitXor_BitOr LShift_RShift RShift_LShift",
    "ReplaceComparisonOperator_": "Eq_NotEq NotEq_Eq Is_IsNot IsNot_Is Lt_LtE Lt_GtE LtE_Lt LtE_Gt "
    "Gt_GtE Gt_LtE GtE_Gt GtE_Lt",
    "ReplaceUnaryOperator_Delete_": "USub Invert Not",
    "Replace": "TrueWithFalse FalseWithTrue AndWithOr OrWithAnd BreakWithContinue "
    "ContinueWithBreak",
    "": "AddNot NumberReplacer ZeroIterationForLoop",
}
OPERATORS = [OperatorProvider()[kind + swap]() for kind in SWAPS for swap in SWAPS[kind].split()]
INERT = ("frozen=True", "cache=True", "strict=True")  # no result depends on these
LIBRARIES = "arviz_stats.base glum hypothesis lightgbm numba numpyro pyspark.sql xgboost"
MOST_BYTES = 6 * 2**30


@dataclass(frozen=True)
class Mutant:
    path: Path
    line: int
    operator: object
    occurrence: int
    scope: str  # the start of the name of any function whose tests may notice it

    def __str__(self) -> str:
        name = type(self.operator).__name__
        return f"{self.path.relative_to(SOURCE)}:{self.line}:{name}:{self.occurrence}"

    @property
    def code(self) -> str:
        unchanged = Path("unchanged", self.path.relative_to("udfs")).read_text()
        return mutate_code(unchanged, self.operator, self.occurrence)


def sample(count: int, seed: int) -> tuple[list[Mutant], int]:
    """One fault at each of `count` places, and the number of places there are."""
    places = defaultdict(list)
    for path in sorted(SOURCE.rglob("*.py")):
        nodes = list(ast_nodes(get_ast(path.read_text())))
        for operator in OPERATORS:
            found = [(node, span) for node in nodes for span in operator.mutation_positions(node)]
            for occurrence, (node, span) in enumerate(found):
                if not is_inert(node):
                    mutant = Mutant(path, span[0][0], operator, occurrence, scope_of(path, node))
                    places[path, span].append(mutant)
    rng = random.Random(seed)
    return [rng.choice(places[place]) for place in rng.sample(sorted(places), count)], len(places)


def is_inert(node) -> bool:
    """Whether it is part of a type hint, one of INERT, or the ** that unpacks a mapping."""
    if node == "**" and node.parent.type != "power":
        return True
    while parent := node.parent:
        is_hint = parent.type in ("tfpdef", "annassign") and node.get_previous_sibling() == ":"
        if is_hint or node.get_previous_sibling() == "->" or node.get_code().strip() in INERT:
            return True
        node = parent
    return False


def scope_of(path: Path, node) -> str:
    """The outermost function. For a constant, or cached or compiled code, the whole package."""
    function = None
    while node := node.search_ancestor("funcdef"):
        function = node
    decorators = [one.get_code() for one in function.get_decorators()] if function else []
    if function and not any("@cache\n" in one or "@njit" in one for one in decorators):
        return f"{path}:{function.name.value}:"
    return f"{path}:" if path.parent == SOURCE else f"{path.parent}/"


class Survey:
    """A pytest plugin that writes down each test's seconds and the functions that it enters."""

    def __init__(self) -> None:
        self.tests = {}

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        if "jax" in sys.modules:
            sys.modules["jax"].clear_caches()  # or only the first test of a model would enter it
        entered, started = set(), time.process_time()
        sys.settrace(lambda frame, *_: entered.add(frame.f_code))
        yield
        sys.settrace(None)
        own = [code for code in entered if str(SOURCE) in code.co_filename]
        names = [f"{os.path.relpath(code.co_filename)}:{code.co_name}:" for code in own]
        self.tests[item.nodeid] = time.process_time() - started, names
        return True

    def pytest_sessionfinish(self):
        Path("survey.json").write_text(json.dumps(self.tests))


def passes(tests: list[str], seconds: float, *plugins: object) -> bool:
    """The limit is on processor time, so that a busy machine does not pass for an endless loop."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    log = os.open("pytest.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for stream in (1, 2):
        os.dup2(log, stream)
    for kind, most in (("CPU", int(seconds)), ("DATA", MOST_BYTES), ("CORE", 0)):
        resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (most, most))
    status = pytest.main(["-xq", "--tb=line", "-p", "no:cacheprovider", *tests], list(plugins))
    sys.stdout.flush()
    os._exit(status)


def is_caught(mutant: Mutant, survey: dict) -> bool:
    reaching = sorted(
        (seconds, test)
        for test, (seconds, functions) in survey.items()
        if any(function.startswith(mutant.scope) for function in functions)
    )
    if not reaching:
        return False
    shutil.rmtree("udfs")
    shutil.copytree("unchanged", "udfs")  # with what Python and numba have compiled
    mutant.path.write_text(mutant.code)
    return not passes([test for _, test in reaching], 30 + 2 * sum(s for s, _ in reaching))


def enter_copy(commit: str, folder: str) -> None:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    os.chdir(folder)
    sys.path[:0], sys.dont_write_bytecode = [folder, f"{folder}/udfs"], False
    os.environ.setdefault("LOSSML_SHARED", str(ROOT.parent / "shared"))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{folder}/jax")
    os.environ.update(OMP_NUM_THREADS="1", JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    for library in LIBRARIES.split():
        importlib.import_module(library)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--commit", default="HEAD")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=150)
    parser.add_argument("--skip-caught", type=Path, help="an earlier output for the same source")
    given = parser.parse_args()
    earlier = given.skip_caught.read_text().splitlines() if given.skip_caught else []
    known = {line.split()[1] for line in earlier if line.startswith("caught")}
    with tempfile.TemporaryDirectory() as folder:
        enter_copy(given.commit, folder)
        mutants, places = sample(given.count, given.seed)
        if not passes(["tests/udfs", "udfs"], 3600, Survey()):
            sys.exit(f"The tests fail with no mutant:\n{Path('pytest.log').read_text()}")
        survey, caught = json.loads(Path("survey.json").read_text()), 0
        shutil.copytree("udfs", "unchanged")
        for mutant in mutants:
            caught += (noticed := str(mutant) in known or is_caught(mutant, survey))
            code = mutant.code.splitlines()[mutant.line - 1].strip()
            print("caught" if noticed else "missed", mutant, code, flush=True)
    print(f"{caught} of {given.count} caught ({caught / given.count:.0%}), from {places:,} places")


if __name__ == "__main__":
    main()
