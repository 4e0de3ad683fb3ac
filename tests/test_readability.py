"""Checks that keep the whole project readable: descriptions, docstrings, names and imports."""

import ast
import doctest
import functools
import inspect
import re
import sys
from pathlib import Path

import grimp
import pytest

import omni_fm
import omni_fm.extension
import omni_fm.signals
from omni_fm.extension import registry
from omni_fm.extension.description import describe_options
from omni_fm.recipes import schemas
from omni_fm.shards.spec import ShardSpec

ROOT = Path(__file__).parent.parent
PLUGIN_PACKAGES = sorted(path.parent.name for path in ROOT.glob("plugins/*/__init__.py"))
CODE_FOLDERS = ("benchmarks", "docs", "omni_fm", "plugins", "tests")

each_public_module = pytest.mark.parametrize(
    "module", [omni_fm, omni_fm.extension, omni_fm.signals], ids=lambda module: module.__name__
)


def undescribed_keys(schema):
    return [option["key"] for option in describe_options(schema) if not option["description"]]


@pytest.mark.parametrize("package", PLUGIN_PACKAGES)
def test_every_option_of_a_plugin_and_of_its_importer_has_a_description(package):
    entries = [entry for entry in registry.entries() if entry.plugin.module == package]
    assert entries, "the package should be installed, and should register something"
    undescribed = []
    for kind, _, registration in entries:
        name = registration.name
        undescribed += [f"{kind} {name}: {key}" for key in undescribed_keys(registration.options)]
        if registration.importer:
            keys = undescribed_keys(registration.importer.options)
            undescribed += [f"importer {name}: {key}" for key in keys]
    assert undescribed == []


@pytest.mark.parametrize(
    "schema",
    [
        ShardSpec,
        schemas.PretrainRecipe,
        schemas.FinetuneRecipe,
        schemas.EvaluateRecipe,
        schemas.ExplainRecipe,
        schemas.BenchmarkRecipe,
    ],
)
def test_every_key_of_a_recipe_and_of_the_shard_spec_has_a_description(schema):
    assert undescribed_keys(schema) == []


def public_objects(module):
    """Map the name of each public function, class, method and property to that object."""
    objects = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value):
            objects[name] = value
            objects |= {f"{name}.{key}": member for key, member in public_methods(value).items()}
        elif inspect.isfunction(inspect.unwrap(value)):
            objects[name] = value
    return objects


def public_methods(cls):
    """Find the methods that the project defines, with properties as their functions."""
    methods = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("omni_fm"):
            continue
        for name, member in vars(base).items():
            if isinstance(member, property):
                member = member.fget
            elif isinstance(member, functools.cached_property):
                member = member.func
            elif isinstance(member, classmethod | staticmethod):
                member = member.__func__
            is_ours = inspect.isfunction(member) and member.__module__.startswith("omni_fm")
            if is_ours and not name.startswith("_"):
                methods[name] = member
    return methods


def written_docstring(value):
    """Return the docstring in the source, and not one that is inherited or generated."""
    docstring = inspect.cleandoc(value.__doc__ or "")
    # A data class or a named tuple without a docstring gets its signature as one.
    return "" if docstring.startswith(f"{value.__name__}(") else docstring


def documented_parameters(docstring):
    """List the names in a numpydoc Parameters section. Return None if there is no such section."""
    # Splitting at the underlined titles gives the summary, then each title and its text in turn.
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring, flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    if "Parameters" not in sections:
        return None
    names = []
    for line in sections["Parameters"].splitlines():
        if line and not line.startswith(" "):
            names += [name.strip(" *\\") for name in line.partition(":")[0].split(",")]
    return names


def public_parameters(value):
    names = inspect.signature(value).parameters
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def test_a_parameters_section_is_read_up_to_the_next_section():
    docstring = """Filter a signal.

    Parameters
    ----------
    low, high : float
        The edges: in Hz.

    *shape
        The shape.

    Returns
    -------
    signal : ndarray
    """
    assert documented_parameters(inspect.cleandoc(docstring)) == ["low", "high", "shape"]


@each_public_module
def test_every_public_function_class_and_method_has_a_docstring(module):
    objects = public_objects(module)
    assert [name for name, value in objects.items() if not written_docstring(value)] == []


@each_public_module
def test_a_parameters_section_names_exactly_the_public_parameters(module):
    mismatches = []
    for name, value in public_objects(module).items():
        documented = documented_parameters(written_docstring(value))
        if documented is None and inspect.isclass(value):
            continue  # a class may have an Attributes section instead
        actual = public_parameters(value)
        if sorted(documented or []) != sorted(actual):
            mismatches.append(f"{name} takes {actual}, but documents {documented}")
    assert mismatches == []


@each_public_module
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    failures = []
    for name, value in public_objects(module).items():
        # As in the doctest module, an example sees the names of the file that it stands in.
        namespace = dict(vars(sys.modules[value.__module__]))
        examples = doctest.DocTestParser().get_doctest(
            written_docstring(value), namespace, name, filename=None, lineno=None
        )
        runner.run(examples, out=failures.append)
    assert not failures, "".join(failures)


def lines_with_identifier(source, identifier):
    """List the lines on which the code defines or uses a name. Comments and text do not count."""
    lines = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant):
            continue
        # In any other node, a field that is a string is the name of something.
        for _, value in ast.iter_fields(node):
            if value == identifier or (isinstance(value, list) and identifier in value):
                lines.add(node.lineno)
    return sorted(lines)


def test_an_identifier_is_found_in_code_and_not_in_text():
    source = "def f(x): pass\nf(x=1)\nf'{a.x}'\nimport os as x\n'x'  # x\nxs = 1"
    assert lines_with_identifier(source, "x") == [1, 2, 3, 4]


def test_no_identifier_is_own():
    """The word says nothing of what a variable holds."""
    paths = list(ROOT.glob("*.py"))
    for folder in CODE_FOLDERS:
        paths += (ROOT / folder).rglob("*.py")
    uses = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in sorted(paths)
        for line in lines_with_identifier(path.read_text("utf-8"), "own")
    ]
    assert uses == []


def source_nodes():
    for folder in ("benchmarks", "omni_fm", "plugins"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                yield path.relative_to(ROOT), node


def multiplies_by_a_condition(node):
    """Find code such as ``[note] * bool(x)`` or ``"s" * (n > 1)``."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    is_text = isinstance(getattr(node.left, "value", None), str)
    is_sequence = is_text or isinstance(node.left, ast.List | ast.Tuple | ast.JoinedStr)
    is_condition = isinstance(node.right, ast.Compare | ast.BoolOp)
    return is_sequence and (is_condition or ast.unparse(node.right).startswith(("bool(", "not ")))


def opens_a_message_with_it(node):
    """Find an error whose message begins with a pronoun, in place of what it is about."""
    if not (isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call) and node.exc.args):
        return False
    return bool(re.match(r"""f?['"]Its? """, ast.unparse(node.exc.args[0])))


@pytest.mark.parametrize(
    ("is_fault", "example"),
    [
        (multiplies_by_a_condition, "'s' * (n > 1)"),
        (opens_a_message_with_it, "raise InputError(f'It lacks {name}.')"),
    ],
)
def test_the_source_avoids_terse_habits(is_fault, example):
    assert any(map(is_fault, ast.walk(ast.parse(example))))
    assert [f"{path}:{node.lineno}" for path, node in source_nodes() if is_fault(node)] == []


def test_no_module_is_in_an_import_circle():
    # grimp also counts the imports inside functions, and those under TYPE_CHECKING.
    graph = grimp.build_graph("omni_fm", *PLUGIN_PACKAGES, cache_dir=None)
    circles = []
    for module in sorted(graph.modules):
        for imported in sorted(graph.find_modules_directly_imported_by(module)):
            way_back = graph.find_shortest_chain(importer=imported, imported=module)
            if way_back:
                circles.append(" -> ".join([module, *way_back]))
    assert circles == []
