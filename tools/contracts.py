"""The import-linter contract that keeps packages small and closed."""

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, fields, output

ROOT = "vil_localizer"


def breaches(graph: ImportGraph, most_modules: int) -> list[str]:
    """A module may be imported only from within its own package, subpackages included."""
    found = []
    for module in sorted(graph.find_descendants(ROOT)):
        package, children = module.rpartition(".")[0], graph.find_children(module)
        if len(children) > most_modules:
            found.append(f"{module} has {len(children)} modules; group them by concept")
        if not children:
            found += [
                f"{importer} imports {module}; offer the name in {package}'s __init__"
                for importer in sorted(graph.find_modules_that_directly_import(module))
                if not f"{importer}.".startswith(f"{package}.")
            ]
    return found


class PackagesContract(Contract):
    most_modules = fields.IntegerField(minimum=1)

    def check(self, graph: ImportGraph, verbose: bool) -> ContractCheck:
        found = breaches(graph, self.most_modules)
        return ContractCheck(kept=not found, metadata={"breaches": found})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for breach in check.metadata["breaches"]:
            output.print_error(breach)
