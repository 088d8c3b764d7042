"""An import-linter contract: a module whose name begins with an underscore is private to its package."""

from importlinter import Contract, ContractCheck, output


class PrivateModules(Contract):
    def check(self, graph, verbose):
        breaches = []
        for module in sorted(graph.modules):
            package, private, _ = module.rpartition("._")
            for importer in graph.find_modules_that_directly_import(module) if private else ():
                if not f"{importer}.".startswith(f"{package}."):
                    breaches.append(f"{importer} imports {module}, which is private to {package}")
        return ContractCheck(kept=not breaches, metadata={"breaches": breaches})

    def render_broken_contract(self, check):
        for breach in check.metadata["breaches"]:
            output.print_error(breach)
