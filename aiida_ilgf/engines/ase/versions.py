"""The installed versions of a calculator's package, read from its metadata without importing it."""

from __future__ import annotations

import ast
import base64
import hashlib
import sys
from importlib import metadata, util
from pathlib import Path

MODEL_ENDINGS = ('.pt', '.pth', '.pth.tar', '.ckpt', '.model', '.safetensors', '.onnx', '.pb', '.yace', '.alloy', '.fs')
"""The file extensions that identify a model file."""


def package_versions(module: str) -> dict[str, str]:
    """Return the version of each distribution that provides a module, and the hash of each model file in it."""
    package = module.partition('.')[0]
    try:
        distributions = [metadata.distribution(package)]
    except metadata.PackageNotFoundError:  # the search of all distributions takes a second
        distributions = [metadata.distribution(name) for name in metadata.packages_distributions().get(package, ())]
    versions = {}
    for distribution in distributions:
        versions[distribution.name] = distribution.version
        for file in distribution.files or ():
            if (
                file.hash
                and file.parts[0] == package
                and 'test' not in file.parts
                and file.name.endswith(MODEL_ENDINGS)
            ):
                versions[str(file)] = f'{file.hash.mode}:{base64.urlsafe_b64decode(file.hash.value + "==").hex()}'
    return versions or _source_hash(package)


def imported_versions(path: str) -> dict[str, str]:
    """Return the `package_versions` of all that a Python file imports, apart from the standard library."""
    try:
        nodes = list(ast.walk(ast.parse(Path(path).read_bytes())))
    except (OSError, SyntaxError, ValueError):  # the job will say what is wrong with the file
        return {}
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    packages = sorted({module.partition('.')[0] for module in modules} - sys.stdlib_module_names)
    return {name: version for package in packages for name, version in package_versions(package).items()}


def _source_hash(package: str) -> dict[str, str]:
    """Return the hash of the source of a package that is on the path without being installed, and so has no version."""
    if (spec := util.find_spec(package)) is None:
        return {}
    files = [path for folder in spec.submodule_search_locations or () for path in sorted(Path(folder).rglob('*.py'))]
    files = files or ([Path(spec.origin)] if spec.origin and spec.has_location else [])
    digest = hashlib.sha256(b''.join(path.read_bytes() for path in files))
    return {package: f'sha256:{digest.hexdigest()}'} if files else {}
