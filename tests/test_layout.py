"""The import linter holds the order of the packages. This holds what they may share."""

import ast
from pathlib import Path

import lqflow

SOURCE, TESTS = Path(lqflow.__file__).parent, Path(__file__).parent
PACKAGES = sorted(path.parent.name for path in SOURCE.glob("*/__init__.py"))


def private_names(tree):
    """Those that a module defines, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
    return [{n for n in each if n[0] == "_" and n[:2] != "__"} for each in (defined, used)]


def crossings(sources):
    """Names with an underscore that one package uses and only another defines."""
    names = {
        key: [private_names(ast.parse(text)) for text in each] for key, each in sources.items()
    }
    own = {key: set().union(*(found[0] for found in each)) for key, each in names.items()}
    ours = set().union(*own.values())
    return sorted(
        (key, name)
        for key, each in names.items()
        for _, used in each
        for name in (used - own[key]) & ours
    )


def test_no_name_with_an_underscore_leaves_its_package():
    sources = {}
    for path in SOURCE.rglob("*.py"):
        sources.setdefault(path.relative_to(SOURCE).parts[0], []).append(path.read_text("utf-8"))
    assert crossings(sources) == []
    assert crossings(sources | {"new": ["mask._conditions"]}) == [("new", "_conditions")]


def test_no_class_overrides_a_private_method_of_another_package():
    def family(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in family(child))]

    def package(kind):
        return kind.__module__.split(".")[:2]

    public = [getattr(lqflow, name) for name in lqflow.__all__]
    classes = {each for kind in public if isinstance(kind, type) for each in family(kind)}
    overridden = [
        (kind, name)
        for kind in classes
        for base in kind.__mro__[1:]
        if package(kind)[0] == package(base)[0] == "lqflow" and package(kind) != package(base)
        for name in vars(kind).keys() & vars(base).keys() - {"_abc_impl"}
        if name[0] == "_" and name[:2] != "__"
    ]
    assert overridden == []


def test_the_tests_have_a_folder_for_each_package():
    folders = {path.parent.name for path in TESTS.glob("*/test_*.py")}
    assert folders == {*PACKAGES, "stored"}
