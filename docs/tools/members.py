"""Which members of a class its API page shows. A member that is shown is public for good."""

import griffe

# Abstract methods are always shown, and so are the attributes in a class's docstring.
PUBLIC = {
    "BatchResult": "status converged num_evaluations interval",
    "Box": "dim width volume to_unit from_unit contains split",
    "Goal": "tolerance",
    "IntegrableKernel": "profile_with_slope",
    "Integrator": "ask tell fail reserve abandon result status done pending num_evaluations budget",
    "Leaf": "box data warp gp mean variance predict variance_reductions",
    "LeafGP": "posterior integral condition_on_observations get_fantasy_model subset_output",
    "LeafSummary": "gp",
    "Method": "default paper bq preset",
    "ModelFamily": "fit_gp margin",
    "Node": "box data cut children leaf",
    "ParameterPosterior": "sample log_prob summary",
    "Problem": "dim",
    "ProductKernel": "gram mean_embedding box_covariance lengthscale with_lengthscale name",
    "Result": "interval advice converged num_evaluations failed failure_causes failed_share "
    "leaves table trace model integral_over logarithmic posterior",
    "Sampler": "dim device sobol shifted",
    "Sensitivity": "table",
    "SharedResult": "statuses covariance output_covariance output_interval output",
    "Split": "gain",
    "SplitTest": "least_size",
    "Status": "CONVERGED BUDGET ROUND_OFF UNRESOLVED RUNNING FAILED STOPPED advice",
    "Tree": "root data leaves factor variance estimate",
    "TreeModel": "posterior condition_on_observations leaf_gps",
}
# The docstrings of these also list the run's private bookkeeping.
PARTLY_PRIVATE = {"Leaf", "Node", "Tree"}
# Users get these from the package, so their constructors are internal.
HANDED_OUT = (
    "BatchResult Context Event Leaf LeafSummary Memo Node ParameterPosterior Result Sampler "
    "Sensitivity SharedResult Tree TreeModel"
)


class PublicMembers(griffe.Extension):
    """Hides what one module of the package offers to another, but not to users."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """Drop the members that are not public, or that the class's docstring describes."""
        public = PUBLIC.get(cls.name, "").split()
        sections = cls.docstring.parsed if cls.docstring else []
        listed = set()
        for section in sections:
            if section.kind is griffe.DocstringSectionKind.attributes:
                if cls.name in PARTLY_PRIVATE:
                    section.value = [each for each in section.value if each.name in public]
                listed = {each.name for each in section.value}
        if gone := set(public) - listed - set(cls.members):
            raise LookupError(f"{cls.path} has lost the public members {sorted(gone)}")
        shown = set(public) - listed | (set() if cls.name in HANDED_OUT.split() else {"__init__"})
        for name, member in list(cls.members.items()):
            if name not in shown and (member.is_alias or "abstractmethod" not in member.labels):
                del cls.members[name]

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        """Show an export such as ``plots.corner``, and not the internal module of that name."""
        for module in pkg.modules.values():
            for name in map(str, module.exports or ()):
                home = module.members.get(name)
                if isinstance(home, griffe.Module):
                    module.members[name] = home.members[name]
                    home.members[name].parent = module
