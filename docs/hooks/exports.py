"""A Griffe extension that tells the API reference which names a lazily loaded package exports.

Such a package computes its ``__all__`` from its stub when it is imported. Griffe only reads the source, so it would
take the stub's imports for private ones, and leave the package's page empty.
"""

import griffe


class LazyExports(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for module in _packages(pkg):
            if module.filepath.with_suffix(".pyi").exists():
                module.exports = griffe.dynamic_import(f"{module.path}.__all__")


def _packages(module):
    yield module
    for member in module.members.values():
        if not member.is_alias and member.is_module and member.is_init_module:
            yield from _packages(member)
