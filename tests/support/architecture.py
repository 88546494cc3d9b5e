"""Checks of a source tree's structure. Each returns its offences, one a line."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter


class SourceTree:
    """The parsed modules of some packages, by their dotted names."""

    def __init__(self, packages):
        self.modules, self.folders = {}, {}
        for package in packages:
            for path in sorted(package.rglob("*.py")):
                parts = path.relative_to(package.parent).with_suffix("").parts
                name = ".".join(parts).removesuffix(".__init__")
                self.modules[name] = ast.parse(path.read_text("utf-8"))
                self.folders[name] = ".".join(parts[:-1][:2])

    def nodes(self, *kinds):
        """Each node of these kinds with its module, however deep in a function it lies."""
        for module, tree in self.modules.items():
            for node in ast.walk(tree):
                if isinstance(node, kinds):
                    yield module, node

    def imports(self):
        """For each module, the modules of this tree that it imports."""
        graph = {module: set() for module in self.modules}
        for module, node in self.nodes(ast.Import, ast.ImportFrom):
            for alias in node.names:
                if isinstance(node, ast.Import):
                    imported = alias.name
                elif f"{node.module}.{alias.name}" in self.modules:
                    imported = f"{node.module}.{alias.name}"
                else:
                    imported = node.module
                if imported in self.modules:
                    graph[module].add(imported)
        return graph


def circles(graph):
    graph = {node: set(targets) for node, targets in graph.items()}
    found = []
    while True:
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            found.append(" -> ".join(circle))
            graph[circle[0]].discard(circle[1])
        else:
            return found


def between_folders(graph):
    """The imports among the packages' top folders. A module that lies in none stands alone."""
    folder_graph = defaultdict(set)
    for module, imported in graph.items():
        own = _top_folder(module)
        folder_graph[own] |= {_top_folder(each) for each in imported} - {own}
    return dict(folder_graph)


def private_imports(tree):
    return [
        f"{module} imports {node.module}.{alias.name}"
        for module, node in tree.nodes(ast.ImportFrom)
        for alias in node.names
        if _is_private(alias.name) and node.module in tree.modules
        if tree.folders[node.module] != tree.folders[module]
    ]


def private_attributes(tree):
    """Uses of `thing._name`, where another folder defines `_name`.

    A class may use the names that it defines itself on any object, as it does on a copy.
    """
    owners = defaultdict(set)
    for module, syntax in tree.modules.items():
        for name in _defined_in(syntax):
            owners[name].add(tree.folders[module])
    found = []
    for module, syntax in tree.modules.items():
        for statement in syntax.body:
            own = _defined_in(statement) if isinstance(statement, ast.ClassDef) else set()
            for name, line in _private_uses(statement):
                if name not in own and owners[name] - {tree.folders[module]}:
                    found.append(f"{module}:{line} uses .{name}")
    return found


def classes_of_one_name(tree):
    modules = defaultdict(list)
    for module, node in tree.nodes(ast.ClassDef):
        modules[node.name].append(module)
    return [f"{name}: {', '.join(each)}" for name, each in modules.items() if len(each) > 1]


def context_variables(tree):
    return [
        module
        for module, node in tree.nodes(ast.Import, ast.ImportFrom)
        if "contextvars" in (getattr(node, "module", None), *(each.name for each in node.names))
    ]


def unmirrored_tests(package, tests):
    """`FOLDER/test_NAME.py` must name that folder of the source, or a module or folder within it.

    Base names are unique across the suite, so NAME may begin with the module's own folder. A
    bundled plant's file counts as a module.
    """
    found = []
    for test in sorted(tests.rglob("test_*.py")):
        folder = package / test.parent.relative_to(tests)
        names = set()
        for source in (*folder.rglob("*.py"), *folder.glob("*.toml")):
            for path in (source, source.parent):
                names |= {path.stem, f"{path.parent.name}_{path.stem}"}
        if test.stem.removeprefix("test_") not in names:
            found.append(test.relative_to(tests.parent).as_posix())
    return found


def _top_folder(module):
    return ".".join(module.split(".")[:2])


def _is_private(name):
    return name.startswith("_") and not name.endswith("__")


def _is_own_object(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def _defined_in(syntax):
    """The names of functions, of classes' fields and of the attributes that are set on `self`."""
    names = set()
    for node in ast.walk(syntax):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            names.add(node.target.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if _is_own_object(node.value) else set()
    return names


def _private_uses(syntax):
    for node in ast.walk(syntax):
        match node:
            case ast.Attribute(value=thing, attr=name):
                pass
            case ast.Call(
                func=ast.Name(id="getattr" | "setattr" | "hasattr"),
                args=[thing, ast.Constant(value=name), *_],
            ):
                pass
            case _:
                continue
        if _is_private(name) and not _is_own_object(thing):
            yield name, node.lineno
