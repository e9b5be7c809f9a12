"""Finds the checks in the daemon's source, and puts a switch on each in the running process."""

import ast
import gc
import importlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import gpialignd
from benchmarks.mutation import switch

PACKAGE = Path(gpialignd.__file__).parent
_FILES = (
    *("devices/*.py", "supervisor/*.py", "alignment/**/*.py"),
    *("server/dispatch.py", "server/repeats.py", "archive/bench_file.py"),
)
_LEFT_OUT = re.compile(
    r"devices/(checkup|lookup|interfaces)\.py"
    r"|alignment/(acquisition/patterns|settings|advice|drift/(conditions|forms|outliers))\.py"
)
_REPORTING = re.compile(
    r"Job\.(progress|step|_note|_report_step)|Tracker\.step|StatusReport\._row|Frames\.views"
)
_RAISES = re.compile(r"_?(check|verify)(_.*)?")
_PROTECTS = re.compile(
    r"_?(flatten|stop|note|forget|store|read|watch|update|request|interrupt|abort|clean_up|stay"
    r"|withdraw|flush|remember|set_latest|let_go|fall_behind|latch|hold|confirm|cancel|unlink"
    r"|go_dark|wait_for_the_step|last_check|verify_park|check_frame_size)(_.*)?"
)
_CLEANS_UP = re.compile(r"_?(restored|returned_on_failure|failure_remembered|poking)")
_LEAVES = (ast.Raise, ast.Return, ast.Continue, ast.Break)


@dataclass(frozen=True)
class Check:
    number: int
    file: str
    line: int
    function: str
    text: str

    @property
    def name(self) -> str:
        """It has no line number, so it outlasts edits elsewhere."""
        return f"{self.function}: {self.text}"

    def __str__(self) -> str:
        return f"gpialignd/{self.file}:{self.line} {self.name}"


def install_switches() -> list[Check]:
    """Every function keeps its identity, so whatever has imported it gets the new code too."""
    checks: list[Check] = []
    codes = {}
    for path in sorted(path for pattern in _FILES for path in PACKAGE.glob(pattern)):
        file = path.relative_to(PACKAGE).as_posix()
        if _LEFT_OUT.fullmatch(file) or path.stem == "__init__":
            continue
        module = importlib.import_module(f"gpialignd.{file.removesuffix('.py').replace('/', '.')}")
        vars(module)["_switch"] = switch
        tree = with_switches(path.read_text(), file, checks)
        codes |= {_place(code): code for code in _codes(compile(tree, path, "exec"))}
    gc.unfreeze()  # Frozen objects are not listed.
    for each in gc.get_objects():
        if type(each) is FunctionType and "<" not in each.__code__.co_qualname:
            each.__code__ = codes.get(_place(each.__code__), each.__code__)
    return checks


def with_switches(source: str, file: str, checks: list[Check]) -> ast.Module:
    """The source with a switch on each check. The checks are added to ``checks``."""
    tree: ast.Module = _Rewriter(file, checks).visit(ast.parse(source))
    return ast.fix_missing_locations(tree)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, file: str, checks: list[Check]) -> None:
        self._file = file
        self._checks = checks
        self._scope: list[str] = []

    def visit_ClassDef(self, node: ast.ClassDef | ast.FunctionDef) -> ast.AST:
        self._scope.append(node.name)
        if not _REPORTING.fullmatch(".".join(self._scope)):
            self.generic_visit(node)
        self._scope.pop()
        return node

    visit_FunctionDef = visit_ClassDef

    def visit_If(self, node: ast.If) -> ast.AST:
        if any(isinstance(each, _LEAVES) or _is_yield(each) for each in node.body):
            number = self._add(node, f"if {ast.unparse(node.test)}")
            node.test = _call("condition", number, self._operands(node.test), False)
            # What it yields is deleted with it, and needs no mutant of its own.
            node.body = [each if _is_yield(each) else self.visit(each) for each in node.body]
            node.orelse = [self.visit(each) for each in node.orelse]
            return node
        return self.generic_visit(node)

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        name, text = _called(node.value), ast.unparse(node)
        is_key = self._has_keys and _is_yield(node)
        if is_key or _PROTECTS.fullmatch(name):
            number = self._add(node, text)
            self.generic_visit(node)
            return ast.copy_location(ast.If(_call("is_kept", number), [node], []), node)
        if _RAISES.fullmatch(name):
            watch = ast.withitem(
                _call("raising", self._add(node, text)), ast.Name("_kept", ast.Store())
            )
            guarded = ast.If(ast.Name("_kept", ast.Load()), [node], [])
            return ast.copy_location(ast.With([watch], [guarded]), node)
        return self.generic_visit(node)

    def visit_comprehension(self, node: ast.comprehension) -> ast.AST:
        return self._with_keys(node)

    def visit_For(self, node: ast.For) -> ast.AST:
        return self._with_keys(node)

    def visit_YieldFrom(self, node: ast.YieldFrom) -> ast.AST:
        if self._has_keys and isinstance(node.value, ast.Tuple):
            self._switch_each_key(node.value)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_builtin = isinstance(node.func, ast.Name) and node.func.id in ("min", "max")
        if not is_builtin or len(node.args) != 2 or isinstance(node.args[0], ast.Starred):
            return self.generic_visit(node)
        numbers = {
            self._add(node, f"{ast.unparse(node)} without {ast.unparse(node.args[1 - left])}"): left
            for left in (0, 1)
            if not isinstance(node.args[left], ast.Constant)
        }
        self.generic_visit(node)
        capped = _call("cap", numbers, node.func, *node.args)
        capped.keywords = node.keywords
        return ast.copy_location(capped, node)

    def visit_withitem(self, node: ast.withitem) -> ast.AST:
        manager = node.context_expr
        if _CLEANS_UP.fullmatch(_called(manager)):
            number = self._add(manager, f"with {ast.unparse(manager)}")
            how = "on_failure" if "failure" in _called(manager) else "context"
            node.context_expr = _call(how, number, manager)
        return node

    @property
    def _has_keys(self) -> bool:
        return self._file == "alignment/validity/dependencies.py"

    def _with_keys(self, node: ast.For | ast.comprehension) -> ast.AST:
        keys = node.iter
        if (
            self._has_keys
            and isinstance(keys, ast.Tuple)
            and all(isinstance(each, ast.Constant) for each in keys.elts)
        ):
            self._switch_each_key(keys)
        return self.generic_visit(node)

    def _switch_each_key(self, keys: ast.Tuple) -> None:
        for index, key in enumerate(keys.elts):
            is_kept = _call("is_kept", self._add(key, f"key {ast.unparse(key)}"))
            one_or_none = ast.IfExp(is_kept, ast.List([key], ast.Load()), ast.List([], ast.Load()))
            keys.elts[index] = ast.Starred(one_or_none, ast.Load())

    def _operands(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            node.operand = self._operands(node.operand)
            return node
        if isinstance(node, ast.NamedExpr):
            node.value = self._operands(node.value)
            return node
        if not isinstance(node, ast.BoolOp):
            visited: ast.expr = self.visit(node)
            return visited
        is_and = isinstance(node.op, ast.And)
        for index, operand in enumerate(node.values):
            number = self._add(operand, f"{'and' if is_and else 'or'} {ast.unparse(operand)}")
            node.values[index] = _call("condition", number, self._operands(operand), is_and)
        return node

    def _add(self, node: ast.stmt | ast.expr, text: str) -> int:
        function, number = ".".join(self._scope), len(self._checks)
        twins = sum(
            (each.function, each.text.split(" #")[0]) == (function, text) for each in self._checks
        )
        text += f" #{twins + 1}" if twins else ""
        self._checks.append(Check(number, self._file, node.lineno, function, text))
        return number


def _call(function: str, *args: Any) -> ast.Call:
    nodes = [
        each if isinstance(each, ast.expr) else ast.parse(repr(each), mode="eval").body
        for each in args
    ]
    return ast.Call(ast.Attribute(ast.Name("_switch", ast.Load()), function, ast.Load()), nodes, [])


def _called(node: ast.expr) -> str:
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""


def _is_yield(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Yield | ast.YieldFrom)


def _codes(code: CodeType) -> Iterator[CodeType]:
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield each
            yield from _codes(each)


def _place(code: CodeType) -> tuple[str, str, int]:
    return code.co_filename, code.co_qualname, code.co_firstlineno
